"""Several right-hand sides at once: each must come out as it would alone."""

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
    random_split,
    whole,
    whole_matrix,
)
from scipy.sparse.linalg import lobpcg, splu

import parcg
from parcg.preconditioners import AMG, IC
from parcg.solver import columns


@pytest.fixture
def widths(monkeypatch):
    """Those of the blocks that have given a column a head start."""
    seen, head_starts = [], columns.head_starts

    def counted(*arguments):
        starts = head_starts(*arguments)
        seen.append(sum(each.saved is not None or each.correction is not None for each in starts))
        return starts

    monkeypatch.setattr(columns, "head_starts", counted)
    return seen


def loads(n, count=12):
    return np.random.default_rng(0).standard_normal((n, count))


def checked(A, B, D=None, X0=None, **keywords):
    D = D or distribute(A)
    result = parcg.solve(D, mine(B, D.rows), None if X0 is None else mine(X0, D.rows), **keywords)
    for x, right in zip(whole(result.x).T, splu(sp.csc_array(A, dtype=B.dtype)).solve(B).T, strict=True):
        assert_close(x / (abs(right).max() or 1), right / (abs(right).max() or 1), 1e-6)
    return result


@pytest.mark.parametrize("preconditioner", ["amg", AMG(coarsest=1000), "ic", IC(levels=1), "jacobi"], ids=str)
@pytest.mark.parametrize(
    "build", [lambda: parcg.gallery.diffusion2d(50), lambda: parcg.gallery.elasticity3d(8)]
)
def test_a_block_takes_the_steps_of_its_columns(build, preconditioner, widths):
    D = build()
    B = loads(D.shape[0])
    result = checked(whole_matrix(D), B, D, preconditioner=preconditioner)
    assert widths == [8, 3]
    solver = parcg.Solver(D, preconditioner=preconditioner)
    for k in (1, 11):
        alone, column = solver.solve(mine(B[:, k], D.rows)), result.columns[k]
        assert abs(column.iterations - alone.iterations) <= 1 + 0.03 * alone.iterations
        assert np.allclose(column.history[:5], alone.history[:5], rtol=1e-4)
        assert column.condition == pytest.approx(alone.condition, rel=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_each_column_leaves_when_it_is_done(sign, widths):
    A, wave = sign * laplacian(30, 30), np.sin(np.pi * np.arange(1, 31) / 31)
    B = loads(900, 9) * [1, 1e-200, 1e200, 0, 1e-30, 1, 1, 1, 1]
    B[:, 5] = np.outer(wave, wave).ravel()  # an eigenvector
    for bounds in (random_split(np.random.default_rng(1), 900), [0] * SIZE + [900]):
        counts = [
            each.iterations for each in checked(A, B, distribute(A, bounds), preconditioner="jacobi").columns
        ]
        assert counts[3] == 0 and counts[5] == 1 and min(counts[6:]) > 50
    assert widths == [5, 5]


@pytest.mark.parametrize("keywords", [{}, {"partition": "rcm"}, {"relative_to": "start"}], ids=str)
@pytest.mark.parametrize("preconditioner", ["amg", "direct"])
def test_initial_guesses(preconditioner, keywords, widths):
    A, B = laplacian(40, 40), loads(1600)
    near = splu(sp.csc_array(A)).solve(B) + 1e-4 * B
    cold, warm = (checked(A, B, X0=X0, preconditioner=preconditioner, **keywords) for X0 in (B[:, 0], near))
    assert sum(widths) == 22 and warm.iterations <= cold.iterations + 12


@pytest.mark.parametrize("dtype", [float, complex])
def test_exact_factors_take_one_step_for_all(dtype, widths):
    A = whole_matrix(parcg.gallery.convection2d(20)) * (1 + 1j if dtype is complex else 1)
    result = checked(A, loads(400, 40).astype(dtype), preconditioner="direct")
    assert widths == [32, 7] and result.iterations == 40


def test_a_column_that_fails_does_not_take_the_others_with_it(widths):
    A, B = neumann(20, 20), loads(400, 9)
    B[:, np.arange(9) != 4] -= B[:, np.arange(9) != 4].mean(axis=0)
    D = distribute(A)
    result = parcg.solve(D, mine(B, D.rows), preconditioner="jacobi", check=False)
    assert [each.reason.value for each in result.columns] == ["converged"] * 4 + ["inconsistent"] + [
        "converged"
    ] * 4
    assert widths[0] >= 7 and abs(np.delete(A @ whole(result.x) - B, 4, axis=1)).max() < 1e-6


def test_the_iteration_limit_holds_for_each_column():
    A, B = laplacian(30, 30), loads(900, 9)
    B[:, 0] = np.outer(*[np.sin(np.pi * np.arange(1, 31) / 31)] * 2).ravel()
    D = distribute(A)
    result = parcg.solve(D, mine(B, D.rows), preconditioner="jacobi", maxiter=7, check=False)
    assert [(each.reason.value, each.iterations) for each in result.columns[1:]] == [
        ("max-iterations", 7)
    ] * 8


def test_a_column_is_judged_by_its_error_too():
    """The residual hardly sees the small field."""
    A = sp.block_diag([laplacian(20, 20), laplacian(40, 40)], "csr")
    B = loads(2000) * np.repeat([1, 1e-9], [400, 1600])[:, None]
    x = whole(checked(A, B, preconditioner="ic").x)
    assert_close(1e9 * x[400:], 1e9 * splu(sp.csc_array(A)).solve(B)[400:], 1e-5)


@pytest.mark.parametrize("preconditioner", ["amg", "ic", "jacobi", "direct", "chebyshev"])
def test_the_operators_take_columns(preconditioner):
    A = laplacian(30, 30)
    D = distribute(A)
    solver, B = parcg.Solver(D, preconditioner=preconditioner), mine(loads(900, 10), D.rows)
    for operator in (solver.aspreconditioner(), solver.asinverse()):
        assert_close(whole(operator @ B), whole(np.column_stack([operator @ b for b in B.T])), 1e-6)


@pytest.mark.skipif(SIZE > 1, reason="SciPy's solvers work on one rank")
def test_lobpcg():
    A = laplacian(40, 40)
    M = parcg.Solver(A, preconditioner="amg").aspreconditioner()
    values, _ = lobpcg(A, loads(1600, 4), M=M, largest=False, tol=1e-7, maxiter=80)
    line = 2 - 2 * np.cos(np.pi * np.arange(1, 4) / 41)
    assert_close(np.sort(values), np.sort(np.add.outer(line, line).ravel())[:4], 1e-8)


@pytest.mark.parametrize("at_once", [False, True])
def test_many_solves_of_a_small_saddle_point_end_with_exact_factors(at_once):
    A = whole_matrix(parcg.gallery.stokes2d(40))
    A = sp.csr_array(A - sp.diags_array(1e-3 * (A.diagonal() == 0)))
    D, B = distribute(A, even_split(A.shape[0])), loads(A.shape[0], 40)
    solver = parcg.Solver(D)
    if at_once:
        results = solver.solve(mine(B, D.rows)).columns
    else:
        results = [solver.solve(mine(b, D.rows)) for b in B.T]
    names = [each.preconditioner for each in results]
    assert names[0] == "schur" and names[1 if at_once else 20] == "direct" and results[-1].iterations == 1
    assert_close(whole(results[-1].x), splu(sp.csc_array(A)).solve(B[:, -1]), 1e-8)
    assert COMM.allgather(names) == [names] * SIZE
