"""The KSP recovers as `solve` does, also when it is given a second operator to precondition with."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from helpers import assert_close, laplacian, neumann, relative_residual, whole_matrix
from ksp_helpers import ksp_for, petsc, solved
from skfem.helpers import div, dot
from systems import drifting_electrons, exact, noise

from parcg import gallery


def mixed_poisson(n):
    """The saddle point, and the matrix of its natural norm. Each rank gets a strip of the square."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, n + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementTriRT0() * skfem.ElementTriP0())
    order = np.lexsort(basis.doflocs)
    saddle = skfem.BilinearForm(lambda s, u, t, v, _: dot(s, t) + div(s) * v + div(t) * u)
    norm = skfem.BilinearForm(lambda s, u, t, v, _: dot(s, t) + div(s) * div(t) + u * v)
    return [sp.csr_array(form.assemble(basis))[order][:, order] for form in (saddle, norm)]


def stokes(tiny=0.0):
    K = whole_matrix(gallery.stokes2d(16))
    is_pressure = 1.0 * (K.diagonal() == 0)
    return K + sp.diags_array(tiny * is_pressure), sp.diags_array(K.diagonal() + is_pressure)


def waves():
    L, eye = laplacian(24, 24), sp.eye_array(576)
    return L - 1.5 * eye, L + 1.5 * eye


PAIRS = {
    "mixed Poisson": lambda: mixed_poisson(64),
    "Stokes": stokes,
    "Stokes with a tiny diagonal": lambda: stokes(1e-12),
    "waves": waves,
}


def assert_solved(ksp, A, b, transposed=False):
    x = solved(ksp, b, transposed=transposed)
    assert ksp.reason > 0
    assert_close(x, exact(A.T if transposed else A, b), 1e-5)


@pytest.mark.parametrize("name", PAIRS)
def test_what_is_solved_alone_is_solved_with_a_second_operator(name):
    A, P = PAIRS[name]()
    b = np.cos(np.arange(A.shape[0]) ** 2.0)
    for operators in ([A], [A, P]):
        ksp = ksp_for(*map(petsc, operators))
        ksp.setTolerances(rtol=1e-8, max_it=3000)
        assert_solved(ksp, A, b)


def test_it_still_is_after_new_values_and_transposed():
    A, P = stokes()
    mat, b = petsc(A), noise(A.shape[0])
    ksp = ksp_for(mat, petsc(P))
    assert_solved(ksp, A, b)
    mat.scale(3)
    assert_solved(ksp, 3 * A, b)
    assert_solved(ksp, 3 * A, b, transposed=True)


@pytest.mark.parametrize("count", [1, 2])
def test_a_generous_max_it_changes_nothing(count):
    operators = stokes()[:count]
    b = noise(operators[0].shape[0])
    free = ksp_for(*map(petsc, operators))
    assert_solved(free, operators[0], b)
    limited = ksp_for(*map(petsc, operators))
    limited.setTolerances(max_it=3 * free.getIterationNumber())
    assert_solved(limited, operators[0], b)
    assert limited.getIterationNumber() == free.getIterationNumber()


@pytest.mark.parametrize("shift", [None, 0.0, 1e-3])
def test_a_neumann_problem_whose_b_was_rounded(shift):
    A, places = neumann(60, 60), np.indices((60, 60)).reshape(2, -1) / 60
    b = (A @ (np.cos(3 * places[0]) * places[1])).astype(np.float32).astype(float)
    operators = [A] if shift is None else [A, A + shift * sp.eye_array(3600)]
    ksp = ksp_for(*map(petsc, operators))
    ksp.setTolerances(rtol=1e-8)
    x = solved(ksp, b)
    assert ksp.reason > 0 and relative_residual(A, x, b) <= 1e-8


@pytest.mark.parametrize("count", [1, 2])
def test_each_component_of_a_mat_with_a_block_size_is_solved(count):
    A, b, _ = drifting_electrons(14)
    order = np.arange(len(b)).reshape(2, -1).T.ravel()
    A, b = A[order][:, order], b[order]
    ksp = ksp_for(*(petsc(A, block_size=2) for _ in range(count)))
    ksp.setTolerances(rtol=1e-8)
    x, right = solved(ksp, b), exact(A, b)
    assert ksp.reason > 0
    for component in range(2):
        assert_close(x[component::2], right[component::2], 1e-5)
