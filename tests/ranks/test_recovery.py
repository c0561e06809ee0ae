"""Changes of method or preconditioner within a solve, and a Solver's state after a failure or an update."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    COMM,
    SIZE,
    assert_close,
    distribute,
    even_split,
    laplacian,
    mine,
    neumann,
    refused,
    relative_residual,
    solved,
    starting_with,
    tridiagonal,
    whole,
    whole_matrix,
    with_candidate,
    without_candidates,
    without_fixed_costs,
)
from systems import cantilever, cases, enclosed_flow, exact, noise, rows_of, with_phases

import parcg
from parcg import Reason, gallery
from parcg.auto.situation import Work
from parcg.parallel.noise import random_vector
from parcg.preconditioners import AMG
from parcg.preconditioners.jacobi import Diagonal

L, B = laplacian(10, 10), noise(100)


def assert_same_solve(result, expected):
    for name in ("reason", "method", "preconditioner", "iterations"):
        assert getattr(result, name) == getattr(expected, name)
    assert_close(whole(result.x), whole(expected.x), 1e-10)


def updated(D, A, solver, refresh):
    D.update(rows_of(A, D))
    if refresh:
        solver.refresh()


# What "auto" moves on to.


@pytest.fixture(scope="module")
def beam():
    return cantilever(70, 10, 20.0)


@cases({}, {"method": "auto", "maxiter": 2000, "partition": "rcm"})
def test_auto_keeps_multigrid_on_a_beam_although_the_residual_first_rises(beam, keywords):
    """A direct solve of this beam takes several times as long as multigrid."""
    b = np.tile([0.0, 0.0, -1.0], beam.shape[0] // 3)
    D = distribute(beam, even_split(len(b), 3), block_size=3)
    D.near_nullspace = np.tile(np.eye(3), (D.rows.count // 3, 1))  # without rotations, the residual rises
    result = parcg.solve(D, mine(b, D.rows), rtol=1e-5, **keywords)
    x = whole(result.x)
    assert np.linalg.norm(b - beam @ x) <= 1e-5 * np.linalg.norm(b)
    young, inertia = 2.6, 1 / 12
    assert x[-1] == pytest.approx(b.sum() * 20.0**3 / (8 * young * inertia), rel=0.1)  # Euler and Bernoulli
    assert result.history[20] > 10 * result.history[0]
    assert result.preconditioner == "amg"


def stokes(n):
    A = whole_matrix(gallery.stokes2d(n))
    return A, noise(A.shape[0]) * (A.diagonal() != 0)


HARD = {
    "saddle point": lambda: stokes(16),
    "waves": lambda: (laplacian(24, 24) - 0.7 * sp.eye_array(576), noise(576)),
    "damped waves": lambda: (laplacian(24, 24) - (1.5 + 0.01j) * sp.eye_array(576), noise(576)),
    "plate": lambda: (laplacian(24, 24) @ laplacian(24, 24), noise(576)),
}


@pytest.mark.parametrize("name", HARD)
def test_a_generous_maxiter_changes_nothing(name):
    A, b = HARD[name]()
    free, x = solved(A, b, method="auto")
    assert_close(x, exact(A, b), 1e-5)
    for maxiter in (2 * free.iterations + 2, 10**9):
        assert_same_solve(solved(A, b, method="auto", maxiter=maxiter)[0], free)
    D = distribute(A)
    assert_same_solve(
        parcg.Solver(D, method="auto").solve(mine(b, D.rows), maxiter=3 * free.iterations), free
    )


@pytest.mark.parametrize("name", ["saddle point", "damped waves"])
def test_maxiter_the_history_and_the_callback_count_through_every_change(name):
    A, b = HARD[name]()
    seen = []
    free, _ = solved(A, b, method="auto", callback=lambda state: seen.append(state.iteration))
    assert seen == list(range(1, free.iterations + 1)) and len(free.history) == free.iterations + 1
    for maxiter in {min(7, free.iterations - 1), free.iterations - 1}:
        result, x = solved(A, b, method="auto", maxiter=maxiter, check=False)
        assert result.iterations <= maxiter and len(result.history) == result.iterations + 1
        assert result.reason in (Reason.CONVERGED, Reason.MAX_ITERATIONS)
        assert result.relative_residual == pytest.approx(relative_residual(A, x, b), rel=1e-3, abs=1e-12)


@pytest.mark.parametrize("tiny", [1e-6, 1e-12, 1e-30, -1e-12])
@cases({}, {"partition": "rcm"})
def test_a_saddle_point_with_a_tiny_diagonal(tiny, keywords):
    K, b = stokes(16)
    A = K + sp.diags_array(tiny * (K.diagonal() == 0))
    assert_close(solved(A, b, method="auto", **keywords)[1], exact(A, b), 1e-5)


@pytest.mark.parametrize("unit", [1e-9, -1e9])
def test_it_is_solved_in_other_units_with_complex_columns_and_again(unit):
    K, b = stokes(10)
    A, phases = with_phases(unit * (K + sp.diags_array(1e-12 * (K.diagonal() == 0))))
    D, loads = distribute(A), np.column_stack([phases * b, noise(len(b), seed=2)])
    solver = parcg.Solver(D, method="auto", recycle=2)
    for factor in (1, 3):
        updated(D, factor * A, solver, refresh=True)
        X = whole(solver.solve(mine(loads, D.rows)).x)
        for k in range(2):
            assert_close(X[:, k], exact(factor * A, loads[:, k]), 1e-5)


# A singular matrix has no factors, so a move to "direct" makes things worse.


def rounded_neumann(n):
    """A, b and x. As if b had been read from a single-precision file, it is not quite in the range of A."""
    A, places = neumann(n, n), np.indices((n, n)).reshape(2, -1) / n
    right = np.cos(3 * places[0]) * places[1]
    b = (A @ right).astype(np.float32).astype(float)
    assert 0 < abs(b.sum()) / n < 2e-9 * np.linalg.norm(b)
    return A, b, right


def assert_close_but_for_a_constant(x, right):
    assert_close(x - x.mean(), right - right.mean(), 1e-5)
    assert abs(x.mean()) < 1e3 * abs(right).max()  # it has not run off along the null vector


@cases({}, {"method": "auto", "partition": "rcm"}, {"method": "pipelined-cg"}, {"method": "gmres"})
def test_a_neumann_problem_whose_b_was_rounded(keywords):
    A, b, right = rounded_neumann(60)
    assert_close_but_for_a_constant(solved(A, b, **keywords)[1], right)


def test_a_solver_solves_it_again_in_other_units_and_as_complex_columns():
    A, b, right = rounded_neumann(60)
    D = distribute(A)
    solver = parcg.Solver(D)
    assert_close_but_for_a_constant(whole(solver.solve(mine(b, D.rows)).x), right)
    updated(D, 2.0**-40 * A, solver, refresh=True)
    X = whole(solver.solve(mine(np.outer(b, [1j, -2]), D.rows)).x)
    assert_close_but_for_a_constant(X[:, 0], 2.0**40 * 1j * right)
    assert_close_but_for_a_constant(X[:, 1], -(2.0**41) * right)


SINGULAR = {
    "closed box": (lambda: enclosed_flow(12), "minres", "equilibration"),
    "free plate": (lambda: neumann(16, 16) @ neumann(16, 16), "cg", "jacobi"),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_auto_solves_a_singular_system_that_a_plain_choice_solves(name):
    make, method, preconditioner = SINGULAR[name]
    A = make()
    b = A @ noise(A.shape[0])
    b += 1e-9 * np.linalg.norm(b) / np.sqrt(len(b)) * ((A.diagonal() == 0) | (name == "free plate"))
    for keywords in ({"method": method, "preconditioner": preconditioner}, {"method": "auto"}):
        _, x = solved(A, b, **keywords)
        assert relative_residual(A, x, b) <= 1e-8 and abs(x).max() < 1e4


def test_a_solve_that_fails_returns_nothing_worse_than_its_start():
    A, b, _ = rounded_neumann(60)
    _, x0 = solved(A, b, preconditioner="amg", rtol=1e-6)
    result, x = solved(A, b, x0, method="auto", rtol=1e-13, check=False)
    assert result.reason in (Reason.STAGNATED, Reason.INCONSISTENT)
    assert relative_residual(A, x, b) <= 1.001 * relative_residual(A, x0, b)


def test_levels_are_the_table_as_data():
    A = laplacian(40, 40)
    result, _ = solved(A, np.outer(noise(1600), [1, 2]), preconditioner="amg")
    levels = result.levels
    assert isinstance(levels, tuple) and len(levels) > 1 and len(set(COMM.allgather(levels))) == 1
    assert levels[0]._asdict() == {"rows": 1600, "entries": A.nnz, "ranks": SIZE}
    assert [column.levels for column in result.columns] == [levels] * 2
    lines = [re.findall(r"\d+", line.replace(",", "")) for line in result.hierarchy.splitlines()]
    for finer, level in zip(levels, levels[1:], strict=False):
        assert level.rows < finer.rows and 1 <= level.ranks <= finer.ranks
        assert any({str(level.rows), str(level.entries)} <= set(line) for line in lines)
    assert solved(L, B, preconditioner="ic")[0].levels == ()


# A refresh that is refused.

SKEWED = L + 0.3 * sp.triu(L, 1)
HOLLOW = L - sp.diags_array(4.0 * (np.arange(100) == 99))
FLOATING = neumann(20, 20)
REFUSALS = {
    "error_rtol": (L, SKEWED, {"method": "auto", "error_rtol": 1e-8}),
    "reproducible": (L, SKEWED, {"method": "auto", "reproducible": True}),
    "cg": (L, SKEWED, {"method": "cg", "partition": "rcm"}),
    "ic": (L, HOLLOW, {"preconditioner": "ic"}),
    "amg": (L, HOLLOW, {"preconditioner": "amg", "partition": "rcm"}),
    **{
        f"nullspace with {name}": (
            FLOATING,
            FLOATING + sp.diags_array(np.geomspace(1e-3, 10, 400)),
            {"nullspace": "constant", "preconditioner": name},
        )
        for name in ("auto", "jacobi", "amg")
    },
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refused_refresh_leaves_the_solver_as_it_was(name):
    A, unfit, keywords = REFUSALS[name]
    D, b = distribute(A), noise(A.shape[0])
    solver = parcg.Solver(D, maxiter=300, **keywords)
    updated(D, A, solver, refresh=True)  # the next refresh may work in the arrays that this one keeps
    before = solver.solve(mine(b, D.rows))
    assert_close(whole(before.x), np.linalg.lstsq(A.toarray(), b, rcond=1e-10)[0], 1e-5)
    with refused(None):
        updated(D, unfit, solver, refresh=True)
    for refresh in (False, True):
        updated(D, A, solver, refresh)
        assert_same_solve(solver.solve(mine(b, D.rows)), before)


@cases({"error_rtol": 1e-8}, {"reproducible": True})
def test_values_that_a_refresh_refuses_are_refused_by_a_solve_too(keywords):
    D, b = distribute(L), mine(B, distribute(L).rows)
    solver = parcg.Solver(D, method="auto", maxiter=300, **keywords)
    before = solver.solve(b)
    D.update(rows_of(SKEWED, D))
    for call in (lambda: solver.solve(b), solver.refresh, lambda: solver.solve(b)):
        with refused(None):
            call()
    D.update(rows_of(L, D))
    assert_same_solve(solver.solve(b), before)


def test_a_refused_refresh_keeps_the_values_that_were_read_from_a_scipy_matrix():
    A = L.copy()
    solver = parcg.Solver(A, method="cg")
    A.data[1] *= 2
    with refused("symmetric"):
        solver.refresh()
    assert_close(solver.solve(B).x, exact(L, B), 1e-6)


def test_a_refused_refresh_keeps_what_was_recycled():
    D = distribute(L)
    solver = parcg.Solver(D, method="cg", recycle=4, rtol=1e-6)
    solver.solve(mine(B, D.rows), rtol=1e-10)
    with refused("symmetric"):
        updated(D, SKEWED, solver, refresh=True)
    updated(D, L, solver, refresh=False)
    assert solver.solve(mine(2 * B, D.rows)).iterations == 0


# What follows an update.

INSULATED = neumann(10, 10)
STRETCH = sp.diags_array(np.linspace(1, 2, 100))


@pytest.mark.parametrize("change", ["regular", "one node held", "another null vector", "complex"])
@cases({}, {"method": "gmres", "recycle": 2}, {"method": "minres", "partition": "rcm"})
def test_a_null_space_that_an_update_has_ended_is_not_used(change, keywords):
    A = {
        "regular": INSULATED + 0.1 * sp.eye_array(100),
        "one node held": INSULATED + sp.diags_array(1.0 * (np.arange(100) == 99)),
        "another null vector": STRETCH @ INSULATED @ STRETCH,
        "complex": with_phases(INSULATED)[0],
    }[change]
    D, b = distribute(INSULATED), A @ (1 + noise(100))
    solver = parcg.Solver(D, nullspace="constant", **keywords)
    least = np.linalg.lstsq(INSULATED.toarray(), B, rcond=1e-10)[0]
    assert_close(whole(solver.solve(mine(B, D.rows)).x), least, 1e-5)
    D.update(rows_of(A, D))
    for _ in range(2):
        try:
            x = whole(solver.solve(mine(b, D.rows)).x)
        except parcg.InputError as error:
            assert "null" in str(error)
        else:
            assert relative_residual(A, x, b) <= 1e-8
    D.update(rows_of(2 * INSULATED, D))
    result = solver.solve(mine(B, D.rows))
    assert result.reason is Reason.CONVERGED_PROJECTED
    assert_close(whole(result.x), least / 2, 1e-5)


def only(is_used):
    mask = sp.diags_array(1.0 * is_used)
    return sp.csr_array(mask @ L @ mask)


@pytest.mark.parametrize("refresh", [False, True])
@cases(
    {},
    {"partition": "rcm", "recycle": 2},
    {"preconditioner": "amg"},
    {"preconditioner": "direct"},
    {"preconditioner": "block-jacobi", "method": "pipelined-cg"},
    {"preconditioner": "chebyshev", "reproducible": True},
    {"preconditioner": "ic", "method": "minres"},
    {"preconditioner": "ilu", "method": "gmres"},
    {"preconditioner": "ilu", "method": "bicg"},
)
def test_x_keeps_its_initial_value_in_whichever_rows_are_empty_now(refresh, keywords):
    D, x0 = distribute(L), 5 + noise(100, seed=3)
    solver = parcg.Solver(D, **keywords)
    for is_used in (np.arange(100) % 10 < 7, np.arange(100) >= 30, np.full(100, True)):
        updated(D, only(is_used), solver, refresh)
        x = whole(solver.solve(mine(B * is_used, D.rows), mine(x0, D.rows)).x)
        assert np.array_equal(x[~is_used], x0[~is_used])
        assert_close(x[is_used], exact(L[is_used][:, is_used], B[is_used]), 1e-6)


@cases({}, {"preconditioner": "amg"}, {"preconditioner": "jacobi"}, {"method": "gmres"})
def test_rows_that_were_empty_at_the_set_up_are_solved_once_they_are_filled(keywords):
    D = distribute(L)
    D.update(rows_of(only(np.arange(100) % 10 < 7), D))
    solver = parcg.Solver(D, **keywords)
    D.update(rows_of(L, D))
    assert_close(whole(solver.solve(mine(B, D.rows)).x), exact(L, B), 1e-6)


# b = 0.

WITH_ZERO_B = cases(
    {},
    {"relative_to": "start"},
    {"method": "minres", "recycle": 2},
    {"method": "gmres", "partition": "rcm"},
    {"reproducible": True},
)


@WITH_ZERO_B
@pytest.mark.parametrize("level", [300.0, 1e-30j])
def test_with_b_zero_an_x0_that_solves_the_system_is_returned(level, keywords):
    x0 = np.full(20, level)
    result, x = solved(neumann(20), np.zeros(20), x0, **keywords)
    assert result.iterations == 0 and np.array_equal(x, x0)


@WITH_ZERO_B
def test_with_b_zero_any_other_x0_is_kept_only_in_empty_rows(keywords):
    A = sp.block_diag([tridiagonal(7), sp.csr_array((1, 1))])
    for rest in (0.0, 1.0):
        _, x = solved(A, np.zeros(8), np.r_[np.full(7, rest), 7.0], **keywords)
        assert x[7] == 7 and abs(x[:7]).max() < 1e-6


def test_a_zero_column_keeps_its_own_x0():
    A, b = neumann(20), noise(20) - noise(20).mean()
    x0 = np.column_stack([np.zeros(20), np.full(20, 300.0)])
    _, X = solved(A, np.column_stack([b, 0 * b]), x0)
    assert relative_residual(A, X[:, 0], b) <= 1e-8 and np.array_equal(X[:, 1], x0[:, 1])


def test_with_b_zero_and_a_null_space_x_still_has_the_least_norm():
    _, x = solved(neumann(20), np.zeros(20), np.full(20, 300.0), nullspace="constant")
    assert abs(x).max() < 1e-10


def test_with_b_zero_an_x0_within_atol_is_returned():
    x0 = 1e-9 * B
    assert np.array_equal(solved(L, np.zeros(100), x0, atol=1e-3)[1], x0)


# Checkpoints.


@pytest.fixture
def path(mpi_tmp_path):
    return mpi_tmp_path / "run"


@pytest.mark.parametrize("columns", [1, 2])
@cases({}, {"method": "gmres"}, {"method": "auto", "partition": "rcm"})
def test_a_solver_goes_on_to_its_next_b_after_it_has_stagnated(columns, keywords, path):
    D = distribute(L)
    solver = parcg.Solver(D, checkpoint=path, backward_rtol=0, check=False, **keywords)
    first, second = np.random.default_rng(0).standard_normal((2, 100, columns))
    assert solver.solve(mine(first, D.rows), rtol=1e-17).reason is Reason.STAGNATED
    x = whole(solver.solve(mine(second, D.rows)).x)
    assert_close(x.reshape(100, columns), np.linalg.solve(L.toarray(), second), 1e-6)


@pytest.mark.parametrize("reason", [Reason.INCONSISTENT, Reason.INDEFINITE_MATRIX])
def test_a_solver_goes_on_with_new_values_after_a_failure_that_it_raised(reason, path):
    D = distribute(INSULATED if reason is Reason.INCONSISTENT else L - 2 * sp.eye_array(100))
    solver = parcg.Solver(D, method="cg", preconditioner="jacobi", checkpoint=path)
    with refused(None, parcg.NotConverged) as caught:
        solver.solve(mine(B + 1, D.rows))
    assert caught.value.result.reason is reason
    updated(D, L, solver, refresh=True)
    assert_close(whole(solver.solve(mine(B + 1, D.rows)).x), exact(L, B + 1), 1e-6)


@pytest.mark.parametrize("now_complex", ["b", "x0", "A", "nothing"])
@cases({}, {"preconditioner": "jacobi", "partition": "rcm"}, {"method": "gmres"})
def test_a_checkpoint_of_another_type_is_resumed_or_refused(now_complex, keywords, path):
    solved(L, B + 0j if now_complex == "nothing" else B, checkpoint=path, maxiter=3, check=False, **keywords)
    given = {"A": L, "b": B, "x0": np.zeros(100)}
    given = {name: value.astype(complex) if name == now_complex else value for name, value in given.items()}
    try:
        _, x = solved(**given, checkpoint=path, **keywords)
    except parcg.InputError as error:
        assert "checkpoint" in str(error) or str(path) in str(error)
    else:
        assert_close(x, exact(L, B), 1e-6)


def test_a_solve_that_is_stopped_again_and_again_still_finishes(path):
    A, b = stokes(16)
    for maxiter in (5, 10, 15):
        result, _ = solved(A, b, method="auto", checkpoint=path, maxiter=maxiter, check=False)
        assert result.iterations == maxiter or result.converged
    assert_close(solved(A, b, method="auto", checkpoint=path)[1], exact(A, b), 1e-5)


@pytest.mark.parametrize("fault", ["cannot be set up", "not finite", "indefinite", "slower"])
def test_a_choice_that_fails_or_proves_worse_is_left_for_the_one_before(fault, monkeypatch):
    def spoilt(options, A, problem):
        if fault == "cannot be set up":
            raise parcg.InputError("planted")
        weights = 10 ** (2 * random_vector(A.rows))
        return Diagonal({"not finite": np.nan * weights, "indefinite": weights - 1, "slower": weights}[fault])

    without_fixed_costs(monkeypatch)
    without_candidates(monkeypatch, "direct", "jacobi")
    with_candidate(monkeypatch, "amg", set_up=Work(1), iterations=lambda _: 3)
    starting_with(monkeypatch, "ic")
    monkeypatch.setattr(AMG, "set_up", spoilt)
    A, b = laplacian(60, 60), noise(3600)
    result, x = solved(A, b, method="cg")
    assert result.preconditioner == "ic"
    assert ("could not use amg: planted" if fault == "cannot be set up" else "went back to ic") in str(result)
    assert result.iterations < solved(A, b, preconditioner="ic")[0].iterations + 100
    assert_close(x, exact(A, b), 1e-6)
