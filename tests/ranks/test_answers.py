"""With no option, x itself is right in each field: against a direct solve, or a known solution."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import (
    SIZE,
    as_operator,
    assert_close,
    distribute,
    laplacian,
    mine,
    neumann,
    random_split,
    relative_residual,
    solved,
    whole,
)
from public_matrices import each_file
from real_systems import CHANGES, SYSTEMS, conduction, differences, mixed_darcy, smooth_noise
from scipy.ndimage import label
from scipy.sparse.linalg import splu, spsolve
from systems import cases, enclosed_flow, exact, noise, with_phases

import parcg
from parcg import Reason


def assert_each_field(x, right, fields, tolerance=1e-4):
    for field in np.unique(fields):
        assert_close(x[fields == field], right[fields == field], tolerance)


def drawn(seed):
    rng = np.random.default_rng(seed)
    A, b, fields = SYSTEMS[seed % len(SYSTEMS)](rng)
    A, b, fields = CHANGES[seed // len(SYSTEMS) % len(CHANGES)](rng, sp.csr_array(A), b, fields)
    return rng, sp.csr_array(A), b, fields


@pytest.mark.parametrize("seed", range(40 * (2 if SIZE <= 2 else 1)))
def test_a_changed_system(seed):
    rng, A, b, fields = drawn(seed)
    bounds = random_split(rng, len(b)) if seed % 3 == 0 else None
    assert_each_field(solved(A, b, bounds=bounds)[1], exact(A, b), fields)


@pytest.mark.parametrize("seed", range(len(SYSTEMS)))
def test_from_a_warm_start_the_change_is_right(seed):
    rng, A, b, fields = drawn(seed)
    right = exact(A, b)
    x0 = right * (1 - 10 ** -rng.uniform(3, 5))
    assert_each_field(solved(A, b, x0)[1] - x0, right - x0, fields, 0.02)


# Methods.

K = laplacian(20, 20)
SIDE = 1.0 * (np.arange(400) < 20)
ORDINARY = {
    "boundary rows replaced": sp.diags_array(1 - SIDE) @ K + sp.diags_array(SIDE),
    "convection": K + 0.2 * (sp.eye_array(400) - sp.eye_array(400, k=-1)),
    "waves": K - 0.2 * sp.eye_array(400),
    "eddy currents": K + 0.1j * sp.eye_array(400),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_the_default_method_suits_the_matrix(name):
    assert_close(solved(ORDINARY[name], np.ones(400))[1], exact(ORDINARY[name], np.ones(400)), 1e-6)


@pytest.mark.parametrize("method", ["auto", "cg", "pipelined-cg", "steepest-descent", "minres", "bicg"])
def test_a_method_that_may_not_suit_darcys_law_is_right_or_fails(method):
    A, G = mixed_darcy(14, 1e-10)
    b = 1e5 * (np.arange(A.shape[0]) < 14)
    result, x = solved(A, b, method=method, maxiter=600, check=False)
    assert result.converged or method != "auto"
    if result.converged:
        assert_each_field(x, exact(A, b), np.repeat([0, 1], G.shape))


def test_a_flux_that_is_a_small_difference_of_large_pressures():
    A, G = mixed_darcy(24, 1e-10)
    u = 1e-10 * 100 / 24 * (np.arange(G.shape[0]) < G.shape[0] // 2)
    p = 2e7 - 100 * np.repeat(np.arange(24), 24) / 24
    assert_each_field(solved(A, A @ np.r_[u, p])[1], np.r_[u, p], np.repeat([0, 1], G.shape))


def test_the_estimates_of_cg_end_with_cg():
    A = parcg.gallery.helmholtz2d(40)
    result = parcg.solve(A, A @ np.ones(A.rows.count))
    assert result.method != "cg" and result.error_estimate is None and result.condition is None


# Fields that nobody has declared.


@pytest.mark.parametrize("block_size", [1, 2])
def test_a_field_of_very_few_rows(block_size):
    A = sp.block_diag([sp.eye_array(6400) + 0.01 * laplacian(80, 80), laplacian(6, 6)], format="csr")
    right = np.r_[np.full(6400, 1e7), 1 + noise(36) / 9]
    bounds = [2 * (3218 * k // SIZE) for k in range(SIZE + 1)]
    D = distribute(A, bounds, block_size=block_size)
    assert_close(whole(parcg.solve(D, mine(A @ right, D.rows)).x)[6400:], right[6400:], 1e-5)


@pytest.mark.parametrize("has_diagonal", [False, True])
def test_an_operator_with_unit_rows_beside_a_small_coefficient(has_diagonal):
    i, j = np.indices((20, 20)).reshape(2, -1)
    fixed, right = 1.0 * ((i % 19 == 0) | (j % 19 == 0)), 1 + i / 20
    free = sp.diags_array(1 - fixed)
    D = distribute(1e-9 * free @ K @ free + sp.diags_array(fixed))
    operator = as_operator(D, diagonal=D.diagonal() if has_diagonal else None)
    b = fixed * right - 1e-9 * free @ K @ (fixed * right)
    assert_close(whole(parcg.solve(operator, mine(b, D.rows)).x), right, 1e-6)


def test_an_operator_with_two_fields_of_like_rows():
    D = distribute(sp.block_diag([sp.eye_array(400) + 0.01 * K, laplacian(9, 9)]))
    b = np.r_[np.full(400, 1e9), np.ones(81)]
    x = whole(parcg.solve(as_operator(D), mine(b, D.rows)).x)
    assert_close(x[400:], exact(laplacian(9, 9), np.ones(81)), 1e-5)


@pytest.mark.parametrize("zero", ["velocity", "pressure"])
def test_a_field_that_is_zero_costs_less_than_a_second_solve(zero):
    A = enclosed_flow(16)[:-1, :-1]
    is_pressure = A.diagonal() == 0
    right = noise(A.shape[0]) * (is_pressure == (zero == "velocity"))
    result, x = solved(A, A @ right)
    assert_close(x, right, 1e-6)
    assert result.iterations < 1.8 * solved(A, A @ noise(A.shape[0]))[0].iterations


def test_decay_through_layers_costs_less_than_two_more_solves():
    k = np.repeat(np.where(np.arange(70) // 10 % 2, 1e-5, 1.0), 30)
    A, b = sp.eye_array(2100) + conduction(k, (70, 30))[0], 1.0 * (np.arange(2100) == 45)
    result, x = solved(A, b, preconditioner="ic")
    assert_close(x, exact(A, b), 1e-6)
    assert result.iterations <= 3 * np.argmax(result.history <= 1e-8)


# Regions that are weakly joined.


def shale(n=42):
    """Seven layers. Nothing flows, so the pressure is 1e7 everywhere (Vuik, Segal and Meijerink 1999)."""
    return conduction(np.repeat(np.where(np.arange(n) * 7 // n % 2, 1e-7, 1.0), n), (n, n), 1e7)


def rooms(n=30):
    """Nine like regions, with membranes between them."""
    (G, places) = sp.vstack(differences((n, n))), np.indices((n, n)).reshape(2, -1) * 3 // n
    side = 1.0 * (np.arange(n * n) < n // 4)
    weights = np.where(G @ (3 * places[0] + places[1]) == 0, 1.0, 1e-8)
    return G.T @ sp.diags_array(weights) @ G + sp.diags_array(side), 1e7 * side


def hill(n=40):
    """A barrier whose conductivity falls by only a factor of seven from one cell to the next."""
    k = 10 ** (-8 * np.sin(np.pi * np.minimum(np.arange(n) / 30, 1)) ** 2)
    return conduction(np.repeat(k, n), (n, n), 1e7)


@pytest.mark.parametrize("start", ["zero", "plausible"])
@pytest.mark.parametrize("preconditioner", ["auto", "ic", "amg"])
@pytest.mark.parametrize("make", [shale, rooms, hill])
def test_a_weakly_joined_region_is_not_left_behind(make, preconditioner, start):
    A, b = make()
    x0 = None if start == "zero" else 1e7 * (0.9 + 0.01 * noise(len(b)))
    assert_close(solved(A, b, x0, preconditioner=preconditioner)[1], np.full(len(b), 1e7), 1e-5)


def test_complex_regions():
    A, b = shale(28)
    A, phases = with_phases(A)
    assert_close(solved(A, phases * b, 9e6 * phases, preconditioner="ic")[1], 1e7 * phases, 1e-5)


# Starts.


@cases({}, {"recycle": 4}, {"preconditioner": "jacobi"})
def test_slow_heating_warms_the_body(keywords):
    A = sp.csc_array(sp.eye_array(400) + 0.1 * K)
    D, factors, right = distribute(A), splu(A), np.full(400, 300.0)
    source = 0.1 * K @ right + 2e-6
    solver, u = parcg.Solver(D, **keywords), mine(right, D.rows)
    for _ in range(40):
        u, right = solver.solve(u + mine(source, D.rows), u).x, factors.solve(right + source)
    assert_close(whole(u) - 300, right - 300, 1e-3)


def test_a_start_that_a_direct_solver_gave_needs_no_iteration():
    assert solved(K, noise(400), spsolve(sp.csc_array(K), noise(400)))[0].iterations == 0


def test_atol_also_accepts_a_start():
    x0 = (1 + 1e-7) * exact(K, noise(400))
    assert solved(K, noise(400), x0, atol=1e-3)[0].iterations == 0


# Rounding.


def test_a_cantilever_is_returned_since_it_is_as_good_as_a_direct_solvers():
    count, h, stiffness = 200, 0.01, 1.68e6
    element = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    element = stiffness / h**3 * element * np.outer(*[[1, h, 1, h]] * 2)
    unknowns = (2 * np.arange(count)[:, None] + np.arange(4)).astype(np.int32)
    places = np.repeat(unknowns, 4, axis=1).ravel(), np.tile(unknowns, 4).ravel()
    A = sp.coo_array((np.tile(element.ravel(), count), places)).tocsr()[2:, 2:]
    b = 1e3 * (np.arange(400) == 398)
    result, x = solved(A, b)
    assert result.reason is Reason.BACKWARD_ERROR and result.backward_error < 1e-13
    assert x[-2] == pytest.approx(1e3 * 2.0**3 / (3 * stiffness), rel=1e-5)
    assert solved(A, b, backward_rtol=0, check=False)[0].reason is Reason.STAGNATED


def ocean(n=24, depth=12):
    """The pressure under a rigid lid, in cells a thousand times as wide as they are high."""
    rng, shape = np.random.default_rng(0), (n, n, depth)
    level = np.tile(np.arange(depth), n * n)
    basins = label(
        (level > np.repeat(depth * (0.35 + 0.25 * smooth_noise(rng, (n, n), 2)), depth)).reshape(shape)
    )[0]
    wet = basins.ravel() == np.argmax(np.bincount(basins.ravel())[1:]) + 1
    dz, A = np.geomspace(1, 0.05, depth)[level], 0
    for axis, G in enumerate(differences(shape)):
        mean = abs(G) @ dz / 2
        A = A - G.T @ sp.diags_array((abs(G) @ wet == 2) * (1e6 / mean if axis == 2 else mean)) @ G
    b = (dz * smooth_noise(rng, shape, 2))[wet]
    return sp.csr_array(A)[wet][:, wet], b - b.mean()


@pytest.mark.parametrize("preconditioner", ["auto", "amg"])
def test_a_singular_system_with_a_compatible_b_is_solved_to_rounding(preconditioner):
    A, b = ocean()
    result, x = solved(A, b, preconditioner=preconditioner, rtol=1e-10)
    # Fix the mean. A pinned cell would collect the rounding errors of all the rows' sums, as a point source.
    ones = sp.csr_array(np.ones((1, len(b))))
    right = exact(sp.bmat([[A, ones.T], [ones, None]]), np.r_[b, 0])[:-1]
    assert result.reason is Reason.BACKWARD_ERROR and relative_residual(A, x, b) < 1e-5
    assert_close(x - x.mean(), right, 1e-6)
    assert solved(A, b + 1e-2, preconditioner=preconditioner, check=False)[0].reason is Reason.INCONSISTENT


@pytest.mark.parametrize("preconditioner", ["ic", "amg", "direct"])
def test_a_warm_start_on_two_insulated_bodies_whose_b_was_rounded(preconditioner):
    A, b = sp.block_diag([neumann(12, 12), 3 * neumann(12, 12)]), noise(144) - noise(144).mean() + 1e-10
    b = np.r_[b, b[::-1]]
    x0 = solved(A, b, preconditioner=preconditioner)[1]
    x = solved(A, (1 + 1e-5) * b, x0, preconditioner=preconditioner)[1]
    assert_close(A @ (x - x0), 1e-5 * b, 1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_make_the_direct_solve_take_a_matrix_for_singular(seed):
    rng, eye = np.random.default_rng(seed), sp.eye_array(100)
    A = sp.block_array(
        [[eye, None, laplacian(10, 10)], [None, 1e-4 * eye, -eye], [laplacian(10, 10), -eye, None]]
    )
    columns = np.repeat(rng.permutation([1e-9, 1.0, 1e9]), 100)
    result, x = solved(A @ sp.diags_array(columns), noise(300), preconditioner="direct")
    assert result.shift == 0
    assert_each_field(columns * x, exact(A, noise(300)), np.arange(300) // 100, 1e-6)


# Least squares.

YEARS, TIMES = np.linspace(1950, 2020, 500), np.linspace(0, 1, 500)
FITS = {
    "a cubic trend in years": (np.vander(YEARS, 4), 300 + 1e-4 * (YEARS - 1950) ** 3 + noise(500)),
    "the same without noise": (np.vander(YEARS, 4), 300 + 1e-4 * (YEARS - 1950) ** 3),
    "degree eight": (np.vander(TIMES, 9), np.exp(TIMES) * np.sin(3 * TIMES) + 0.01 * noise(500)),
    "two nearly equal columns": (
        np.c_[noise(500, 1), TIMES, TIMES + 1e-6 * noise(500, 2)],
        TIMES + 1e-3 * noise(500),
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_has_the_coefficients_of_lstsq(name):
    A, b = FITS[name]
    sizes = np.linalg.norm(A, axis=0)
    assert_close(sizes * solved(A, b)[1], np.linalg.lstsq(A / sizes, b, rcond=None)[0], 1e-6)


@each_file("rectangular/illc1033.mtx")
def test_a_public_least_squares_problem(path):
    A = scipy.io.mmread(path).tocsr()
    b = np.ravel(scipy.io.mmread(path.with_name("illc1033_rhs1.mtx")))
    assert_close(solved(A, b)[1], np.linalg.lstsq(A.toarray(), b, rcond=None)[0], 1e-6)
