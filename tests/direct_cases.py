"""Matrices that are hard for a direct solve, and checks that every backend must pass."""

import numpy as np
import scipy.sparse as sp
from helpers import assert_close, distribute, laplacian, mine, neumann, random_split, whole

from parcg.matrix.kind import ProblemKind
from parcg.preconditioners import Direct


def _difference(n):
    return sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n, n + 1))


def stokes(n, regularisation):
    B = sp.hstack([sp.kron(sp.eye_array(n), _difference(n)), sp.kron(_difference(n), sp.eye_array(n))])
    K = sp.block_diag([laplacian(n, n + 1), laplacian(n + 1, n)])
    return sp.block_array([[K, B.T], [B, -regularisation * sp.eye_array(n * n)]], format="csr")


def convection(n, diffusion):
    central = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n))
    return sp.csr_array(sp.kronsum(central, 0.7 * central) + diffusion * laplacian(n, n))


def cahn_hilliard(n):
    mass = sp.eye_array(n * n) / 192**2
    A = sp.kron(mass, [[1, 0], [80, 1]]) + sp.kron(neumann(n, n), [[0, 2.5e-6], [-1e-2, 0]])
    return sp.csr_array(A)


def shuffled_rows(n):
    """Its pattern is far from symmetric."""
    A = sp.csr_array(laplacian(n, n))[np.random.default_rng(0).permutation(n * n)]
    return sp.csr_array(A + 1e-6 * sp.eye_array(n * n))


def constrained(A, constraints):
    """A with a multiplier for each of the dense rows `constraints`."""
    C = sp.csr_array(np.atleast_2d(constraints))
    return sp.block_array([[A, C.T], [C, None]], format="csr")


CASES = {
    "definite": lambda: laplacian(30, 30),
    "negative": lambda: -laplacian(30, 30),
    "helmholtz": lambda: laplacian(30, 30) - 1.3 * sp.eye_array(900),
    "stokes": lambda: stokes(20, 0.0),
    "regularised": lambda: stokes(20, 1e-6),
    "barely-regularised": lambda: stokes(20, 1e-15),
    "convection": lambda: convection(30, 1e-5),
    "cahn-hilliard": lambda: cahn_hilliard(24),
    "shuffled": lambda: shuffled_rows(20),
    "complex": lambda: convection(30, 1e-5) + 1e-5j * laplacian(30, 30),
}


def set_up(A, backend, bounds=None):
    if bounds is None:
        bounds = random_split(np.random.default_rng(1), A.shape[0])
    D = distribute(sp.csr_array(A), bounds)
    return D, Direct(backend).set_up(D.operator, ProblemKind.GENERAL)


def assert_inverts(M, A, rows):
    """One application is backward stable, and so is one of the adjoint."""
    b = np.random.default_rng(2).standard_normal(A.shape[0]).astype(A.dtype)
    for apply, matrix in ((M.apply, A), (M.apply_adjoint, A.conj().T)):
        z = np.empty(rows.count, A.dtype)
        apply(mine(b, rows), z)
        x = whole(z)
        assert abs(matrix @ x - b).max() <= 1e-12 * abs(A).max() * abs(x).max()


def assert_updates(A, backend):
    """Returns the preconditioners for A, and for other values. Each stays right beside the other."""
    D, old = set_up(A, backend)
    B = sp.csr_array(2 * A + sp.diags_array(A.diagonal()))
    D.update(B[D.rows.start : D.rows.stop])
    new = old.update(D.operator)
    for M, matrix in ((new, B), (old, A), (new, B)):
        assert_inverts(M, matrix, D.rows)
    return old, new


def assert_shifts_a_singular_matrix(A, backend):
    D, M = set_up(A, backend)
    assert M.is_of_singular
    b = A @ np.random.default_rng(3).standard_normal(A.shape[0])
    z = np.empty(D.rows.count)
    M.apply(mine(b, D.rows), z)
    assert_close(A @ whole(z), b, 1e-5)
