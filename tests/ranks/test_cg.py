import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse.linalg as spla
from helpers import (
    COMM,
    SIZE,
    CountingComm,
    as_operator,
    assert_close,
    collectives_per_iteration,
    distribute,
    laplacian,
    mine,
    random_definite,
    random_split,
    random_values,
    refused,
    relative_residual,
    solved,
    tridiagonal,
    whole,
)
from public_matrices import each_file

import parcg
from parcg import Reason, gallery
from parcg.preconditioners import IC, BlockJacobi

PRECONDITIONERS = [None, "jacobi", "ic", IC(levels=1), "block-jacobi", BlockJacobi(3)]

# Iterations of IC(0) in float64 on one rank, scaled and shifted by the same rule, with b = A·ones.
IC_ITERATIONS = {
    "1138_bus": 126, "LFAT5": 10, "Trefethen_2000": 6, "aft01": 1, "bcsstk03": 45, "bcsstk11": 528,
    "bcsstk14": 74, "bcsstk16": 40, "bcsstk17": 481, "bcsstk27": 21, "bcsstm24": 1, "ex33": 230,
    "gr_30_30": 22, "nos1": 224, "nos3": 49, "nos4": 23, "nos6": 25, "nos7": 29, "s1rmq4m1": 94,
    "s3rmt3m3": 823,
}  # fmt: skip


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS, ids=str)
@pytest.mark.parametrize("dtype", [float, complex])
def test_agrees_with_a_dense_solve(dtype, preconditioner):
    rng = np.random.default_rng(0)
    A, (b, x0) = random_definite(rng, 60, dtype), random_values(rng, (2, 60), dtype)
    result, x = solved(A, b, x0, random_split(rng, 60), preconditioner=preconditioner, rtol=1e-11)
    assert result.converged and result.reason is Reason.CONVERGED
    assert_close(x, np.linalg.solve(A.toarray(), b), 1e-9)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ x), rel=1e-2, abs=1e-13)
    assert len(result.history) == result.iterations + 1
    assert result.history[0] == pytest.approx(np.linalg.norm(b - A @ x0))


@pytest.mark.parametrize("wrap", [lambda D: D, as_operator], ids=["matrix", "operator"])
def test_the_iterates_are_those_of_scipy(wrap):
    A, b = laplacian(13, 12), np.random.default_rng(1).standard_normal(156)
    theirs, ours, D = [], [], distribute(A)
    spla.cg(A, b, maxiter=20, callback=lambda x: theirs.append(x.copy()))

    def record(state):
        ours.append((state.iteration, state.residual_norm, whole(state.x)))

    parcg.solve(wrap(D), mine(b, D.rows), preconditioner=None, maxiter=20, check=False, callback=record)
    numbers, norms, iterates = zip(*ours, strict=True)
    assert numbers == tuple(range(1, 21))
    assert_close(iterates, theirs)
    assert_close(norms, [np.linalg.norm(b - A @ x) for x in theirs])


@pytest.mark.parametrize("preconditioner", [*PRECONDITIONERS[:3], BlockJacobi(3), np.copy], ids=str)
def test_two_reductions_an_iteration(preconditioner):
    assert collectives_per_iteration(laplacian(30, 30), preconditioner=preconditioner) == 2


def test_a_jacobi_solve_makes_ten_collectives_beyond_those_of_cg():
    comm = CountingComm(COMM.Dup())
    A = parcg.gallery.diffusion3d(12, comm=comm)
    b = np.ones(A.rows.count)
    parcg.solve(A, b, preconditioner="jacobi")  # the first also tests the calls into MPI
    before = comm.calls
    result = parcg.solve(A, b, preconditioner="jacobi")
    of_recurrence = 1 + 2 * result.iterations  # the first is r₀·z₀
    assert result.converged and comm.calls - before - of_recurrence <= 10
    comm.Free()


@pytest.mark.parametrize("preconditioner", [*PRECONDITIONERS[:3], BlockJacobi(3)], ids=str)
@pytest.mark.parametrize("dtype", [float, complex])
def test_no_vector_is_allocated_in_the_loop(dtype, preconditioner):
    A, rises = gallery.poisson2d(200), []
    b = np.ones(A.rows.stop - A.rows.start, dtype)

    def watch(state):
        now, peak = tracemalloc.get_traced_memory()
        rises.append((now, peak))
        tracemalloc.reset_peak()

    solver = parcg.Solver(A, preconditioner=preconditioner, maxiter=10, check=False, callback=watch)
    solver.solve(b)  # compiles
    rises.clear()
    tracemalloc.start()
    solver.solve(b)
    tracemalloc.stop()
    assert rises[0][0] > 3 * b.nbytes  # the work vectors are seen
    assert max(peak for _, peak in rises[1:]) - rises[0][0] < len(b)


def test_a_solver_is_reused_updated_and_refreshed():
    rng = np.random.default_rng(2)
    A = laplacian(12, 12)
    D = distribute(A)
    solver = parcg.Solver(D, preconditioner="jacobi", rtol=1e-11)
    for b in (rng.standard_normal(144), random_values(rng, 144, complex)):
        assert_close(whole(solver.solve(mine(b, D.rows)).x), np.linalg.solve(A.toarray(), b), 1e-9)
    scale = np.geomspace(1, 30, 144)
    B = A.multiply(scale).multiply(scale[:, None]).tocsr()
    D.update(B[D.rows.start : D.rows.stop])
    stale = solver.solve(mine(b, D.rows))
    solver.refresh()
    fresh = solver.solve(mine(b, D.rows))
    for result in (stale, fresh):
        assert relative_residual(B, whole(result.x), b) <= 1e-11
    assert 2 * fresh.iterations < stale.iterations


def test_the_result_is_the_same_on_all_ranks_and_prints():
    result, _ = solved(laplacian(20, 20), np.ones(400))
    assert set(result.timings) == {"setup", "solve", "product", "halo", "preconditioner", "reductions"}
    assert all(seconds > 0 for seconds in result.timings.values())
    assert len(set(COMM.allgather(str(result)))) == 1
    assert str(result).startswith(f"converged in {result.iterations} iterations (cg, preconditioner ic)")


def test_tolerances_for_one_solve():
    D = distribute(laplacian(20, 20))
    solver, b = parcg.Solver(D, rtol=1e-10, check=False), mine(np.ones(400), D.rows)
    for own in ({"rtol": 1e-3}, {"atol": 0.1}, {"maxiter": 2}, {}):
        expected = parcg.solve(D, b, check=False, **{"rtol": 1e-10} | own)
        assert np.array_equal(solver.solve(b, **own).history, expected.history)
    with refused("rtol must be"):
        solver.solve(b, rtol=-1 if COMM.rank == SIZE - 1 else None)
    with refused("unexpected keyword argument 'tol'", TypeError):
        parcg.solve(D, b, tol=1e-3)


@pytest.mark.parametrize("partition", [None, "rcm"])
def test_a_stored_state_gives_its_own_x_or_refuses(partition):
    states, copies = [], []
    keywords = {"preconditioner": None, "partition": partition}
    solved(laplacian(6, 6), np.arange(36.0), callback=lambda state: copies.append(state.x), **keywords)
    result, _ = solved(laplacian(6, 6), np.arange(36.0), callback=states.append, **keywords)
    result.x[:] = 0
    assert_close(states[-1].x, copies[-1])
    if partition:  # each state has a renumbered copy
        assert np.array_equal(states[2].x, copies[2])
    else:
        with refused("gone on from iteration 3", RuntimeError):
            _ = states[2].x


def test_atol_stops_the_solve():
    result, _ = solved(tridiagonal(50), np.arange(50.0), rtol=0, atol=30, preconditioner=None)
    assert result.history[-2] > 30 >= result.residual_norm


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rtol": -1}, "rtol must be"),
        ({"atol": np.nan}, "atol must be"),
        ({"maxiter": 1.5}, "maxiter must be"),
        ({"method": "qmr"}, "'qmr' is unknown"),
        ({"callback": 3}, "callback must be"),
    ],
)
def test_bad_keywords(keywords, message):
    with refused(message):
        solved(tridiagonal(5), np.ones(5), **keywords)


def test_a_rectangular_matrix_is_refused():
    with refused("needs a square matrix, and this one is 5×3"):
        solved(np.ones((5, 3)), np.ones(5), method="cg")


def test_every_reason_says_what_it_means():
    assert all(reason.advice.endswith(".") and Reason(reason.value) is reason for reason in Reason)


@each_file("spd/*.mtx", "complex/*.mtx")
def test_public_matrices(path):
    A, D = scipy.io.mmread(path).tocsr(), parcg.read_matrix(path)
    b = A @ np.ones(A.shape[0])
    # On several ranks, ex33 takes more than the default limit of 17,330.
    result = parcg.solve(D, mine(b, D.rows), preconditioner="ic", maxiter=100_000)
    x = whole(result.x)
    if path.stem == "nos7":  # rounding keeps its residual near 1e-8, so the recurrence's count is compared
        assert (
            result.reason in (Reason.CONVERGED, Reason.BACKWARD_ERROR) and relative_residual(A, x, b) < 1e-7
        )
    else:
        assert result.reason is Reason.CONVERGED and relative_residual(A, x, b) <= 1e-8
    assert_close(x, np.ones(len(x)), 1e-4 if path.stem == "ex33" else 1e-5)  # a direct solve has 3e-6 there
    if SIZE == 1 and path.parent.name == "spd":
        plain_passes = np.argmax(result.history <= 1e-8 * result.history[0])
        assert plain_passes <= max(1.1 * IC_ITERATIONS[path.stem], IC_ITERATIONS[path.stem] + 2)
        # Where the residual is a fair measure, the test of the error adds little.
        assert path.stem in ("aft01", "ex33", "nos7") or result.iterations <= 1.7 * plain_passes + 2
