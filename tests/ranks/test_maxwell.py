"""AMS for singular and complex eddy-current matrices, and multigrid for complex symmetric ones."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from edges import edge_elements
from helpers import (
    COMM,
    SIZE,
    assert_close,
    distribute,
    iterations_to,
    laplacian,
    mine,
    refused,
    solved,
    whole,
    whole_matrix,
)
from scipy.sparse.linalg import splu, spsolve
from skfem.helpers import dot
from skfem.models import laplace, mass
from systems import noise

import parcg
from parcg import gallery
from parcg.preconditioners import AMG, AMS

MU = 4e-7 * np.pi


def with_unit_rows(A, rows, keeps_columns=False):
    free = sp.diags_array(1.0 * ~rows)
    return sp.csr_array((free @ A if keeps_columns else free @ A @ free) + sp.diags_array(1.0 * rows))


def direct(A, b):
    return spsolve(sp.csc_array(A), b)


def gauged_direct(A, b):
    """A solution of a singular system: the factors of a slightly shifted matrix, and iterative refinement."""
    factors = splu(sp.csc_array(A + 1e-8 * sp.diags_array(abs(A.diagonal()))), "MMD_AT_PLUS_A", 0.0)
    x = factors.solve(b)
    return x + factors.solve(b - A @ x)


def eddy_iterations(mesh, A, b):
    """Checks curl x, which is unique, and that x holds no large gradient."""
    method = "gmres" if A.dtype.kind == "c" else "cg"
    result, x = solved(A, b, method=method, preconditioner=mesh.ams(), rtol=1e-9)
    expected = gauged_direct(A, b)
    assert_close(mesh.K @ x, mesh.K @ expected, 1e-5)
    assert abs(x).max() < 10 * abs(expected).max()
    return iterations_to(1e-9, result)


CONDUCTIVITIES = {
    "nowhere": 0.0,
    "ring": 1e8,
    "faint ring": 1e-3,
    "positive phase": 1e8j,
    "negative phase": -1e10j,
    "low frequency": 1j,
}


@pytest.mark.parametrize("is_held", [False, True])
@pytest.mark.parametrize("name", CONDUCTIVITIES)
def test_no_conductivity_in_the_air(name, is_held):
    mesh = edge_elements(7)
    A = mesh.K / MU + CONDUCTIVITIES[name] * mesh.metal
    A = with_unit_rows(A, mesh.boundary) if is_held else A
    assert eddy_iterations(mesh, A, A @ (noise(A.shape[0]) * ~mesh.boundary)) <= 45


@pytest.mark.parametrize("conductivity", [0, 100, 100j])
@pytest.mark.parametrize("dimensions", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_iterations_do_not_grow_with_the_mesh(dimensions, conductivity):
    counts = []
    for cells in (16, 40) if dimensions == 2 else (7, 12):
        mesh = edge_elements(cells, dimensions)
        A = with_unit_rows(mesh.K + conductivity * mesh.metal, mesh.boundary)
        smooth = np.sin(3 * abs(mesh.G) @ mesh.vertices[:, 1]) * (mesh.G @ mesh.vertices[:, 0])
        counts.append(eddy_iterations(mesh, A, A @ (smooth * ~mesh.boundary)))
    assert counts[1] <= min(45, 1.4 * counts[0])


def test_dirichlet_edges_whose_columns_are_kept():
    mesh = edge_elements(7)
    A = with_unit_rows(mesh.K + 100j * mesh.metal + mesh.M, mesh.boundary, keeps_columns=True)
    b = noise(A.shape[0])
    result, x = solved(A, b, method="auto", preconditioner=mesh.ams(), rtol=1e-10)
    assert result.iterations <= 50
    assert_close(x, direct(A, b), 1e-6)


def test_a_slight_imaginary_part_is_pointed_out():
    mesh = edge_elements(4)
    A = mesh.K + 1e-4j * mesh.M
    result, _ = solved(A, A @ noise(A.shape[0]), preconditioner=mesh.ams(), maxiter=5, check=False)
    assert any('needs method="gmres"' in note for note in result.notes)


def test_ams_follows_a_conductor_that_comes_and_goes():
    mesh = edge_elements(7)
    pattern = sp.coo_array(abs(mesh.K) + abs(mesh.M))
    D = distribute(pattern.astype(complex))
    solver = None
    for term in (100j * mesh.metal, 300j * mesh.metal, 100j * mesh.M, 0j * mesh.M, -100j * mesh.metal):
        A = mesh.K + term
        D.update(sp.csr_array(A)[D.rows.start : D.rows.stop])
        if solver is None:
            solver = parcg.Solver(D, method="gmres", preconditioner=mesh.ams(), rtol=1e-9)
        solver.refresh()
        expected = noise(A.shape[0])
        result = solver.solve(mine(A @ expected, D.rows))
        assert result.iterations <= 40
        assert_close(mesh.K @ whole(result.x), mesh.K @ expected, 1e-6)
        assert abs(whole(result.x)).max() < 10 * abs(expected).max()


def test_ams_with_scipy_matrices():
    mesh = edge_elements(4)
    A, b = mesh.K + mesh.M, noise(mesh.K.shape[0])
    expected, D, serial = direct(A, b), distribute(A), AMS(mesh.G, mesh.vertices)
    assert_close(parcg.solve(A, b, preconditioner=serial, rtol=1e-10).x, expected, 1e-7)
    for matrix, rhs, ams in ((A, b, mesh.ams()), (D, mine(b, D.rows), serial)):
        if SIZE == 1:
            assert_close(parcg.solve(matrix, rhs, preconditioner=ams, rtol=1e-10).x, expected, 1e-7)
        else:
            with refused("must be on A's communicator"):
                parcg.solve(matrix, rhs, preconditioner=ams)
    twin = COMM.Dup()
    result = parcg.solve(distribute(A, comm=twin), mine(b, D.rows), preconditioner=mesh.ams(), rtol=1e-10)
    assert_close(whole(result.x), expected, 1e-7)
    with refused(f"but has 5 for A's {len(b)}"):
        parcg.solve(A, b, preconditioner=AMS(mesh.G[:5], mesh.vertices))
    with refused("needs a symmetric matrix"):
        solved(A + sp.triu(A), b, method="gmres", preconditioner=mesh.ams())
    with refused("or a SciPy matrix, not str"):
        AMS("G", mesh.vertices)


@cache
def nodal_elements(refinements):
    """K, M, K on an inner square alone, and the nodes of one side."""
    basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP1())
    inside = skfem.BilinearForm(lambda u, v, w: (abs(w.x - 0.5).max(axis=0) < 0.25) * dot(u.grad, v.grad))
    return *(sp.csr_array(form.assemble(basis)) for form in (laplace, mass, inside)), basis.mesh.p[0] == 0


def multigrid_iterations(A, preconditioner="amg"):
    b = noise(A.shape[0])
    result, x = solved(A, b, method="gmres", preconditioner=preconditioner, rtol=1e-9)
    assert_close(x, direct(A, b), 1e-6)
    return result.iterations


@pytest.mark.parametrize("phase", [1, np.exp(2j)])
@pytest.mark.parametrize("term", ["slow", "fast", "mostly mass", "stiffness"])
def test_multigrid_for_a_complex_symmetric_matrix(term, phase):
    for refinements in (4, 6):
        K, M, inside, held = nodal_elements(refinements)
        second = {"slow": M, "fast": 1e3 * M, "mostly mass": 1e6 * M, "stiffness": 100 * inside}[term]
        real = multigrid_iterations(with_unit_rows(K + second, held))
        for sign in (1j, -1j):
            assert multigrid_iterations(with_unit_rows(phase * (K + sign * second), held)) <= real + 7


@pytest.mark.parametrize("phase", [1j, 1 + 0.3j, np.exp(2.5j)])
@pytest.mark.parametrize("kind", ["real", "hermitian", "columns kept"])
def test_multigrid_for_a_definite_matrix_times_a_phase(kind, phase):
    K, _, _, held = nodal_elements(5)
    if kind == "hermitian":
        skew = sp.triu(K, 1) - sp.tril(K, -1)
        K = K + 0.002j * skew + 0.01 * sp.eye_array(len(held))
    plain, rotated = (with_unit_rows(each * K, held, kind == "columns kept") for each in (1, phase))
    assert abs(multigrid_iterations(rotated) - multigrid_iterations(plain)) <= 1


@pytest.mark.parametrize("options", [AMG(smoother="chebyshev"), AMG(coarsest=600)], ids=str)
def test_other_parts_for_a_complex_symmetric_matrix(options):
    K, M, _, _ = nodal_elements(5)
    assert multigrid_iterations(K + 1e3j * M, options) <= 25


@pytest.mark.parametrize("factor", [1j, -1 + 1j, -1j])
def test_richardson_gets_the_phase_right(factor):
    K, M, _, _ = nodal_elements(5)
    b = noise(K.shape[0])
    for A in (factor * (K + 100 * M), factor * (K + 100j * M)):
        _, x = solved(A, b, method="richardson", preconditioner="amg", maxiter=80)
        assert_close(x, direct(A, b), 1e-6)


def test_multigrid_follows_a_sweep_of_frequencies():
    K, M, _, _ = nodal_elements(5)
    D = distribute(K + 1j * M)
    solver, b = parcg.Solver(D, method="gmres", preconditioner="amg", rtol=1e-9), noise(K.shape[0])
    sweep = [K + 1j * omega * M for omega in (2, 3, 4, 1e3, 1e5, 1)]
    for A in [*sweep, 1j * (K + M), (1 + 1j) * (K + 2 * M), -1j * (K + M), K + (1 + 0j) * M, K - 50j * M]:
        D.update(sp.csr_array(A)[D.rows.start : D.rows.stop])
        solver.refresh()
        result = solver.solve(mine(b, D.rows))
        assert result.iterations <= multigrid_iterations(A) + 3
        assert_close(whole(result.x), direct(A, b), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("omega", [1e-3, 0.1, 10])
def test_damped_elasticity(omega):
    solid = gallery.elasticity3d(9)
    K, modes = whole_matrix(solid), whole(solid.near_nullspace)
    b, counts = noise(K.shape[0]), []
    for factor in (1, 1j):
        A = K + factor * omega * K.diagonal().mean() * sp.eye_array(len(b))
        D = parcg.Matrix.from_global(A, block_size=3)
        amg = AMG(near_nullspace=mine(modes, D.rows))
        result = parcg.solve(D, mine(b, D.rows), method="gmres", preconditioner=amg, rtol=1e-9)
        assert_close(whole(result.x), direct(A, b), 1e-6)
        counts.append(result.iterations)
    assert counts[1] <= counts[0] + 7


def test_a_slow_solve_of_curl_curl_asks_for_the_gradient():
    edges, plate = edge_elements(12), laplacian(60, 60) @ laplacian(60, 60)
    for A, asks in ((edges.K + edges.M, True), (plate, False)):
        result = solved(sp.csr_array(A), noise(A.shape[0]))[0]
        assert any("discrete gradient" in note for note in result.notes) == asks
