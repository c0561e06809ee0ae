"""GMRES, method="auto", and the preconditioners for unsymmetric and indefinite systems."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import (
    SIZE,
    as_operator,
    assert_close,
    collectives_per_iteration,
    distribute,
    even_split,
    iterations_to,
    laplacian,
    mine,
    neumann,
    random_sparse,
    random_split,
    random_values,
    refused,
    solved,
    starting_with,
    whole,
    whole_matrix,
    without_candidates,
    without_fixed_costs,
)
from public_matrices import each_file
from scipy.sparse.linalg import gmres, spsolve

import parcg
from parcg import gallery


def checked(A, tolerance=1e-6, **keywords):
    exact = np.cos(np.arange(A.shape[1]) ** 2)
    result, x = solved(A, A @ exact, **{"rtol": 1e-10, "method": "auto"} | keywords)
    assert_close(x, exact, tolerance)
    return result


def convection(n, peclet=100):
    return whole_matrix(gallery.convection2d(n, peclet=peclet))


@pytest.fixture
def never_direct(monkeypatch):
    without_candidates(monkeypatch, "direct")


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("restart", [1, 4, 30])
def test_each_iterate_has_the_least_residual_in_its_krylov_space(restart, dtype):
    rng, states = np.random.default_rng(0), []
    A, b = random_sparse(rng, 30, 30, dtype) + 4 * sp.eye_array(30), random_values(rng, 30, dtype)
    keywords = {"method_options": {"restart": restart}, "maxiter": 10, "check": False}
    result, _ = solved(
        A,
        b,
        method="gmres",
        preconditioner="jacobi",
        callback=lambda state: states.append(state.x),
        **keywords,
    )
    start = np.zeros(30, dtype)
    for k, x in enumerate(map(whole, states)):
        if k % restart == 0:
            start, powers = whole(states[k - 1]) if k else start, []
        powers.append((A @ powers[-1] if powers else b - A @ start) / A.diagonal())
        space = np.linalg.qr(np.transpose(powers))[0]
        assert_close(x, start + space @ np.linalg.lstsq(A @ space, b - A @ start, rcond=None)[0], 1e-8)
        assert result.history[k + 1] == pytest.approx(np.linalg.norm(b - A @ x))
    assert len(states) == 10


def test_the_basis_stays_orthogonal_down_to_rounding():
    """As in SciPy's, which has modified Gram-Schmidt."""
    A = sp.diags_array([np.geomspace(1, 40, 150), np.ones(149)], offsets=[0, 1], format="csr")
    keywords = {"method": "gmres", "preconditioner": None, "method_options": {"restart": 150}}
    result = checked(A, 1e-11, rtol=1e-14, **keywords)
    theirs, b = [], A @ np.cos(np.arange(150) ** 2)
    gmres(A, b, rtol=1e-14, restart=150, callback=theirs.append, callback_type="pr_norm")
    assert abs(iterations_to(1e-14, result) - len(theirs)) <= 2


def test_the_preconditioner_may_vary_and_the_reductions_are_few():
    A, rng = convection(20), np.random.default_rng(0)
    assert checked(A, method="gmres", preconditioner=lambda r: r * rng.uniform(0.9, 1.1, len(r))).converged
    assert collectives_per_iteration(A, method="gmres", preconditioner="ilu", rtol=1e-14) == 2
    with refused("restart must be at least 1"):
        checked(A, method="gmres", method_options={"restart": 0})


def test_a_standstill_ends_the_solve_or_moves_it_on():
    shift, b = sp.eye_array(40, format="csr")[np.roll(np.arange(40), 1)], np.eye(40)[0]
    result, _ = solved(shift, b, method="gmres", preconditioner=None, check=False)
    assert result.reason is parcg.Reason.BREAKDOWN and result.iterations <= 120
    assert_close(solved(shift, b, method="auto")[1], shift.T @ b)


def test_auto_suits_the_matrix_or_the_operator():
    rng = np.random.default_rng(0)
    tall = sp.vstack([laplacian(30), sp.eye_array(30)])
    hermitian = laplacian(30) + 0.1j * sp.diags_array([1.0, -1], offsets=[1, -1], shape=(30, 30))
    for A, method in (
        (laplacian(6, 5), "cg"),
        (-laplacian(6, 5), "cg"),
        (hermitian + sp.eye_array(30), "cg"),
        (laplacian(6, 5) + 1j * sp.eye_array(30), "gmres"),
        (convection(6, 0.1), "gmres"),
        (convection(6) + sp.diags_array(1e30 * (np.arange(36) < 6)), "gmres"),
        (tall, "cgls"),
    ):
        assert checked(A).method == method
        D, exact = distribute(A), rng.standard_normal(A.shape[1])
        operator = as_operator(D, diagonal=None if A is tall else D.diagonal())
        result = parcg.solve(operator, mine(A @ exact, D.rows), method="auto", rtol=1e-11)
        assert result.method == method and result.notes[0].startswith(f"chose {method}")
        assert_close(whole(result.x), exact, 1e-6)
    assert checked(whole_matrix(gallery.stokes2d(2))).method == "minres"
    assert "one triangle" in checked(sp.tril(laplacian(30))).notes[0]
    with refused("is not an option of auto"):
        checked(laplacian(30), method_options={"restart": 3, "smoothed": True})
    assert checked(laplacian(30), method_options={"restart": 30}).method == "gmres"


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", None])
def test_cg_goes_on_with_minres_from_the_same_x(preconditioner, never_direct):
    A = laplacian(20, 20) - 0.3 * sp.eye_array(400)
    D, exact = distribute(A), np.cos(np.arange(400) ** 2)
    b = mine(A @ exact, D.rows)
    alone = parcg.solve(D, b, method="cg", preconditioner=preconditioner, check=False)
    solver = parcg.Solver(D, method="auto", preconditioner=preconditioner, rtol=1e-11)
    result, count = solver.solve(b), len(alone.history)
    assert alone.reason is parcg.Reason.INDEFINITE_MATRIX and np.array_equal(
        result.history[:count], alone.history
    )
    assert result.method == "minres" and result.history[count] < 1.5 * alone.residual_norm
    assert_close(whole(result.x), exact, 1e-6)
    assert solver.solve(b).notes == result.notes


def test_auto_follows_new_values_that_are_not_symmetric():
    D = gallery.convection2d(12, peclet=0)
    solver, A = parcg.Solver(D, method="auto", rtol=1e-10), convection(12)
    D.update(mine(A.toarray(), D.rows))
    result = solver.solve(D @ np.ones(D.rows.count))
    assert result.method == "gmres"
    assert_close(whole(result.x), np.ones(144), 1e-7)


@pytest.mark.parametrize("peclet", [10, 100])
def test_multigrid_on_convection_with_diffusion(peclet):
    counts = [checked(convection(n, peclet), preconditioner="amg").iterations for n in (50, 150)]
    assert max(counts) <= 25 and counts[1] <= counts[0] + 5
    assert checked(convection(50, peclet), method="bicg", preconditioner="amg").iterations <= 30


@pytest.mark.parametrize("coefficient", [1e-9, -1, 1e9])
def test_multigrid_on_boundary_rows_that_were_replaced_without_their_columns(coefficient):
    fixed = np.arange(3600) % 60 == 0
    free, unit = sp.diags_array(1.0 * ~fixed), sp.diags_array(np.copysign(fixed, coefficient))
    for K in (neumann(60, 60), convection(60, 30)):
        rows_only, both = (
            checked(coefficient * free @ K @ columns + unit, preconditioner="amg", method="gmres")
            for columns in (sp.eye_array(3600), free)
        )
        assert rows_only.iterations <= min(25, both.iterations + 3)


def test_multigrid_on_an_unsymmetric_system_of_equations():
    given = gallery.elasticity3d((5, 5, 14))
    A = whole_matrix(given)
    A = A + 0.02 * (sp.triu(A, 1) - sp.tril(A, -1))
    D = distribute(A, even_split(1050, 3), block_size=3)
    D.near_nullspace = mine(whole(given.near_nullspace), D.rows)
    result = parcg.solve(D, D @ np.ones(D.rows.count), method="auto", preconditioner="amg", rtol=1e-11)
    assert result.iterations < 60
    assert_close(whole(result.x), np.ones(1050), 1e-6)


def test_ilu_moves_on_to_multigrid(never_direct, monkeypatch):
    without_fixed_costs(monkeypatch)
    starting_with(monkeypatch, "ilu")
    result = checked(convection(150, 10))
    assert (result.method, result.preconditioner) == ("gmres", "amg") and result.iterations < 45


def oseen(n):
    A = whole_matrix(gallery.stokes2d(n))
    velocities = sp.diags_array(1.0 * (np.arange(A.shape[0]) % 3 < 2))
    return sp.csr_array(A + 0.3 * velocities @ (sp.triu(A, 1) - sp.tril(A, -1)) @ velocities)


def test_zeros_on_the_diagonal():
    with_ilu = checked(oseen(8), preconditioner="ilu", method_options={"restart": 200}, method="gmres")
    assert with_ilu.iterations < 100 + 15 * SIZE
    for A in (oseen(20), whole_matrix(gallery.stokes2d(20))):
        result = checked(A)
        assert (result.method, result.preconditioner) == ("gmres", "schur") and result.iterations < 50


@pytest.mark.parametrize("method", ["auto", "gmres", "minres", "bicg"])
def test_direct_takes_unsymmetric_and_indefinite_matrices(method):
    rng = np.random.default_rng(0)
    scales = sp.diags_array(10 ** rng.uniform(-8, 8, 108))
    matrices = [whole_matrix(gallery.stokes2d(6)), whole_matrix(gallery.helmholtz2d(9))]
    for A in matrices + [oseen(6), scales @ oseen(6), 1j * oseen(6)] * (method != "minres"):
        bounds = random_split(rng, A.shape[0])
        assert checked(A, 1e-9, method=method, preconditioner="direct", bounds=bounds).iterations <= 2


@each_file("indefinite/*.mtx", "unsymmetric/*.mtx")
@pytest.mark.slow
def test_every_public_matrix_is_solved_by_default(path):
    A = scipy.io.mmread(path).tocsc()
    result, x = solved(A, b := A @ np.ones(A.shape[0]), method="auto")
    best = abs(spsolve(A, b) - 1).max()
    assert abs(x - 1).max() < max(1e-3, 100 * best)
