"""One table of cases, crossed with every method."""

import itertools

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from helpers import (
    COMM,
    FOR_ONE_FIELD,
    LAST,
    SIZE,
    as_operator,
    assert_close,
    collectives_per_iteration,
    distribute,
    laplacian,
    mine,
    neumann,
    pseudoinverse,
    random_definite,
    random_sparse,
    random_split,
    random_values,
    refused,
    relative_residual,
    solved,
    tridiagonal,
    whole,
    whole_matrix,
)
from public_matrices import each_file

import parcg
from parcg import Reason, gallery
from parcg.methods import METHODS
from parcg.preconditioners import BlockJacobi, Chebyshev

each_method = pytest.mark.parametrize("method", METHODS)
INDEFINITE = ["minres", "symmlq", "hyperbolic-cg"]


def dominant(rng, n, dtype):
    A = random_definite(rng, n, dtype)
    return sp.csr_array(A + sp.diags_array(np.ravel(abs(A).sum(axis=1))))


def usable(method):
    """Unpreconditioned, Richardson's iteration diverges."""
    return {"cgls": [None, "jacobi"], "richardson": FOR_ONE_FIELD}.get(method, [None, *FOR_ONE_FIELD])


@each_method
@pytest.mark.parametrize("types", [(float, float), (complex, complex), (float, complex)], ids=str)
def test_agrees_with_a_dense_solve(types, method):
    rng = np.random.default_rng(0)
    A, (b, x0) = dominant(rng, 40, types[0]), random_values(rng, (2, 40), types[1])
    expected = np.linalg.solve(A.toarray(), b)
    for preconditioner in usable(method):
        result, x = solved(
            A, b, x0, random_split(rng, 40), method=method, preconditioner=preconditioner, rtol=1e-10
        )
        assert_close(x, expected, 1e-8)
        assert result.history[-1] == pytest.approx(result.residual_norm, rel=0.01, abs=1e-12)
    D = distribute(A)
    assert_close(
        whole(parcg.solve(as_operator(D, diagonal=D.diagonal()), mine(b, D.rows), method=method).x),
        expected,
        1e-6,
    )


@each_method
def test_the_edges(method):
    rng = np.random.default_rng(1)
    A, b = dominant(rng, 20, float), rng.standard_normal(20)
    for preconditioner in usable(method)[:2]:
        keywords = {"method": method, "preconditioner": preconditioner, "check": False}
        plain, expected = solved(A, b, **keywords)
        for of_A, of_b in ((1, 1e-170), (1e200, 1), (1e-170, 1e-170), (1e200, 1e200), (-1, 1)):
            result, x = solved(of_A * A, of_b * b, **keywords)
            assert result.converged and abs(result.iterations - plain.iterations) <= 2
            assert_close(x / (of_b / of_A), expected, 1e-6)
        assert (
            solved(A, 0 * b, b, **keywords)[0].iterations
            == solved(A, A @ expected, expected, **keywords)[0].iterations
            == 0
        )
        result, x = solved(A, b, 1e17 * b, **keywords)
        assert result.converged
        result, x = solved(A, b, rtol=1e-18, backward_rtol=0, **keywords)
        assert result.reason is Reason.STAGNATED and relative_residual(A, x, b) < 1e-14
        result, x = solved(A, b, rtol=1e-18, **keywords)
        assert result.reason is Reason.BACKWARD_ERROR and relative_residual(A, x, b) < 1e-12
        assert solved(A, b, maxiter=1, **keywords)[0].reason is Reason.MAX_ITERATIONS


@each_method
def test_a_negative_definite_matrix_with_every_preconditioner(method):
    rng = np.random.default_rng(1)
    A, b = dominant(rng, 20, float), rng.standard_normal(20)
    for preconditioner in dict.fromkeys([None, *usable(method)]):
        damping = {"damping": 1 / abs(A).sum(axis=1).max()} if method == "richardson" else None
        keywords = {"preconditioner": preconditioner, "method_options": None if preconditioner else damping}
        (positive, _), (negative, x) = (solved(B, b, method=method, **keywords) for B in (A, -A))
        assert negative.iterations == positive.iterations
        assert_close(x, np.linalg.solve(-A.toarray(), b), 1e-6)


@each_method
def test_nodes_that_no_element_uses(method):
    rng = np.random.default_rng(2)
    K, f, used = dominant(rng, 20, float), rng.standard_normal(20), np.arange(23) % 11 > 0
    spread = sp.eye_array(23, format="csr")[:, used]
    for sign, preconditioner in zip(itertools.cycle((1, -1)), ["auto", *usable(method)]):
        keywords = {"method": method, "preconditioner": preconditioner}
        result, x = solved(sign * spread @ K @ spread.T, spread @ f, **keywords)
        assert result.preconditioner == solved(K, f, **keywords)[0].preconditioner and not x[~used].any()
        assert_close(x[used], np.linalg.solve(sign * K.toarray(), f), 1e-6)


@each_method
def test_faults_on_one_rank(method, mpi_tmp_path):
    rng = np.random.default_rng(2)
    D, calls = distribute(dominant(rng, 40, float)), []
    b = mine(rng.standard_normal(40), D.rows)

    def spoil(r):
        calls.append(None)
        return r / D.diagonal() * (np.nan if LAST and len(calls) > 4 else 1)

    result = parcg.solve(D, b, method=method, preconditioner=spoil, check=False)
    assert set(COMM.allgather(result.reason)) == {Reason.NOT_FINITE} and np.isfinite(result.x).all()
    with refused("division", ZeroDivisionError):
        parcg.solve(D, b, method=method, callback=lambda state: 1 / (not LAST))
    keywords = {"method": method, "preconditioner": "jacobi", "checkpoint": mpi_tmp_path / "file"}
    first = parcg.solve(D, b, maxiter=2, check=False, **keywords)
    assert np.array_equal(parcg.solve(D, b, **keywords).history[:3], first.history)


@each_method
@pytest.mark.parametrize("preconditioner", [None, "jacobi"])
def test_a_singular_matrix(preconditioner, method):
    rng = np.random.default_rng(3)
    A, b = neumann(6, 5, rng=rng), rng.standard_normal(30) + 0.5
    keywords = {"method": method, "preconditioner": preconditioner}
    if method == "richardson":
        keywords["method_options"] = {"damping": 0.8 if preconditioner else 1 / A.diagonal().max()}
    assert solved(A, b - b.mean(), **keywords)[0].converged
    if method == "cgls":  # it needs no null space
        result, x = solved(A, b, **keywords)
        assert result.reason is Reason.LEAST_SQUARES
        assert_close(x - x.mean(), pseudoinverse(A) @ b, 1e-6)
        return
    assert_close(solved(A, b, nullspace="constant", **keywords)[1], pseudoinverse(A) @ b, 1e-6)
    result, x = solved(A, b, check=False, maxiter=2000, **keywords)
    if method in ("steepest-descent", "richardson"):  # x only drifts, which cannot be told from slow progress
        assert result.reason is Reason.MAX_ITERATIONS and np.isfinite(x).all()
        return
    assert result.reason is Reason.INCONSISTENT and relative_residual(A, x, b) <= 1 + 1e-9


@pytest.mark.parametrize("method", ["minres", "gmres"])
@pytest.mark.parametrize("preconditioner", [None, "jacobi"])
def test_a_residual_that_is_only_rounding_does_not_make_an_iterate_the_best(preconditioner, method):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A, b = neumann(6, 5, rng=rng), rng.standard_normal(30) + 0.5
        result, x = solved(A, b, check=False, maxiter=2000, method=method, preconditioner=preconditioner)
        assert result.reason is Reason.INCONSISTENT and relative_residual(A, x, b) <= 1 + 1e-9, seed


def test_minres_is_judged_on_the_residual_alone():
    A = sp.diags_array(np.logspace(-10, 0, 50))
    result, x = solved(A, np.ones(50), method="minres", preconditioner=None, check=False)
    assert result.converged and relative_residual(A, x, np.ones(50)) <= 1e-8


@pytest.mark.parametrize("method", INDEFINITE)
@pytest.mark.parametrize("build", [gallery.helmholtz2d, gallery.stokes2d])
def test_indefinite_problems_with_the_automatic_preconditioner(build, method):
    D = build(10)
    A, b = whole_matrix(D).toarray(), np.cos(np.arange(D.shape[0]) ** 2)
    assert (A == A.T).all() and np.linalg.eigvalsh(A)[0] < 0
    result = parcg.solve(D, mine(b, D.rows), method=method, rtol=1e-10)
    assert_close(whole(result.x), np.linalg.solve(A, b), 1e-7)


@pytest.mark.parametrize("preconditioner", [None, "jacobi", "ilu", "block-jacobi", BlockJacobi(4)], ids=str)
def test_bicg_takes_scipys_steps(preconditioner):
    rng = np.random.default_rng(4)
    A = whole_matrix(gallery.convection2d(8)) + sp.diags_array(1j * rng.random(64))
    D, b, theirs = distribute(A), random_values(rng, 64, complex), []
    inverse, columns = (
        parcg.Solver(D, method="bicg", preconditioner=preconditioner).equation.policy.stage.M,
        [],
    )
    for unit in np.eye(64, dtype=complex):
        inverse.apply(part := mine(unit, D.rows).copy(), z := np.empty_like(part))
        columns.append(whole(z))
    M = np.transpose(columns)
    spla.bicg(A, b, M=M, maxiter=4, rtol=1e-10, callback=lambda x: theirs.append(x.copy()))
    result = parcg.solve(
        D, mine(b, D.rows), method="bicg", preconditioner=preconditioner, maxiter=4, check=False
    )
    assert_close(whole(result.x), theirs[-1], 1e-9)
    if preconditioner == "ilu":  # LU agrees with the block on its pattern
        block = slice(D.rows.start, D.rows.stop)
        given = A.toarray()[block, block]
        assert_close(np.linalg.inv(M)[block, block] * (given != 0), given, 1e-10)


def test_what_goes_wrong_is_named():
    result, x = solved([[0, 1], [-1, 0]], [1, 0], method="bicg", preconditioner=None, check=False)
    assert result.reason is Reason.BREAKDOWN
    result, x = solved(tridiagonal(9), np.ones(9), method="richardson", preconditioner=None, check=False)
    assert result.reason is Reason.DIVERGED and relative_residual(tridiagonal(9), x, np.ones(9)) <= 1
    keywords = {"method": "richardson", "preconditioner": None, "method_options": {"damping": 0.5}}
    assert solved(tridiagonal(9), np.ones(9), **keywords)[0].converged
    result, _ = solved(np.diag([1, -1]), np.ones(2), method="minres", preconditioner="ilu", check=False)
    assert result.reason is Reason.INDEFINITE_PRECONDITIONER


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(40, 13), (13, 40)])
def test_cgls_agrees_with_lstsq(shape, dtype):
    rng = np.random.default_rng(5)
    A, b = random_sparse(rng, *shape, dtype, 0.5), random_values(rng, shape[0], dtype)
    result, x = solved(A, b, bounds=random_split(rng, shape[0]), method="cgls", rtol=1e-11)
    assert_close(x, np.linalg.lstsq(A.toarray(), b, rcond=None)[0], 1e-8)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ x), abs=1e-12)
    assert result.reason is Reason.LEAST_SQUARES or shape[0] < shape[1]


def test_flexible_cg_suits_a_preconditioner_that_varies():
    D = distribute(laplacian(30, 30))
    inner = parcg.Solver(D, preconditioner=None, rtol=0.3, maxiter=8, check=False)
    b, noise = mine(np.cos(np.arange(900.0) ** 2), D.rows), np.random.default_rng(COMM.rank)

    def varying(r):
        return inner.solve(r).x * noise.uniform(0.7, 1.3)

    flexible = parcg.solve(D, b, method="flexible-cg", preconditioner=varying)
    plain = parcg.solve(D, b, preconditioner=varying, maxiter=flexible.iterations, check=False)
    assert flexible.converged and not plain.converged


def test_kept_directions_give_a_later_right_hand_side_its_start():
    rng = np.random.default_rng(6)
    D = distribute(laplacian(5, 8) + sp.diags_array(rng.random(40)))
    counts = {}
    for keep in (3, 100):
        solver = parcg.Solver(
            D, method="conjugate-directions", preconditioner=None, rtol=1e-12, method_options={"keep": keep}
        )
        counts[keep] = [solver.solve(mine(b, D.rows)).iterations for b in rng.standard_normal((3, 40))]
        assert len(solver.equation.problem.memory[np.dtype(float)].p) == min(keep, 40)
    assert counts[100][2] == 1 and counts[3][2] > 20
    D.update(2 * D.to_local())
    assert solver.solve(mine(np.ones(40), D.rows)).iterations > 20


def test_chebyshev_is_the_polynomial_and_needs_no_reduction():
    A, b = laplacian(40, 40), np.cos(np.arange(1600.0) ** 2)
    assert collectives_per_iteration(A, preconditioner="chebyshev") == 2
    jacobi = solved(A, b, preconditioner="jacobi")[0]
    for degree in (1, 4, 8):
        result = solved(A, b, preconditioner=Chebyshev(degree))[0]
        assert result.iterations < 1.4 * jacobi.iterations / (degree + 1) and result.eigenvalues[-1] < 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "minres"}, 'minres needs a symmetric matrix.*method="gmres"'),
        ({"method": "bicg", "preconditioner": "ic"}, 'needs a symmetric matrix.*use "ilu"'),
        ({"method": "cgls", "preconditioner": "ilu"}, "needs a preconditioner for AᴴA"),
        ({"method": "cgls", "nullspace": "constant"}, "takes no nullspace"),
        ({"method": "bicg", "error_rtol": 1e-3}, "error_rtol needs"),
        ({"method": "cg", "method_options": {"keep": 3}}, "not an option of cg; it has smoothed, recompute"),
        ({"method_options": {"recompute": -1}}, "recompute must be"),
    ],
)
def test_a_combination_that_cannot_work_is_refused(keywords, message):
    with refused(message):
        parcg.Solver(gallery.convection2d(4), **keywords)
    with refused("needs the adjoint"):
        parcg.Solver(parcg.Operator(np.copy, 2), method="bicg")


def peer_reaches(A, b, x):
    return bool(np.isfinite(x).all()) and relative_residual(A, x, b) <= 1e-8


@pytest.mark.skipif(SIZE > 2, reason="long, when ranks share cores")
@pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")
@each_file("indefinite/*.mtx", "unsymmetric/*.mtx", "rectangular/*[0-9][0-9].mtx")
@pytest.mark.slow
def test_parcg_reaches_the_tolerance_wherever_scipy_truly_does(path):
    A = scipy.io.mmread(path).tocsr()
    if path.parent.name == "rectangular":
        b = scipy.io.mmread(path.with_stem(f"{path.stem}_rhs1"))[:, 0]
        _, x = solved(A, b, method="cgls", rtol=1e-11)
        assert np.linalg.norm(A.T @ (b - A @ x)) <= 1e-11 * np.linalg.norm(A.T @ b)
        least = np.linalg.norm(b - A @ spla.lsqr(A, b, atol=1e-14, btol=1e-14, iter_lim=20_000)[0])
        assert np.linalg.norm(b - A @ x) == pytest.approx(least, rel=1e-3)
        return
    b = np.loadtxt(rhs) if (rhs := path.with_suffix(".rhs")).exists() else A @ np.ones(A.shape[0])
    if path.parent.name == "indefinite":
        methods, theirs = ["minres", "symmlq"], spla.minres(A, b, rtol=1e-16, maxiter=10_000)[0]
    else:
        methods, theirs = ["bicg"], spla.bicg(A, b, rtol=1e-8, maxiter=10_000)[0]
    reached = peer_reaches(A, b, theirs)
    for method in methods:
        for preconditioner in (None, "auto") if reached else ("auto",):
            result, x = solved(
                A, b, method=method, preconditioner=preconditioner, check=False, maxiter=20_000
            )
            if result.converged:
                assert peer_reaches(A, b, x)
            elif reached:  # SciPy's x passes the plain test and is wrong. parcg passes it too, and goes on.
                assert (path.stem, preconditioner) == ("reorientation_1", None) and abs(
                    theirs - spla.spsolve(A.tocsc(), b)
                ).max() > 0.5
                assert result.history.min() <= 1e-8 * result.history[0] and result.scaled_residual > 5e-7


@pytest.mark.parametrize("method", ["single-reduction-cg", "pipelined-cg"])
@pytest.mark.parametrize("preconditioner", [None, "ic", "chebyshev"])
def test_one_reduction_an_iteration(preconditioner, method):
    assert collectives_per_iteration(laplacian(50, 50), method=method, preconditioner=preconditioner) == 1
