"""Small systems in physical units that are hard to solve or to judge, and a reference solver for them."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from helpers import laplacian, neumann
from scipy.sparse.linalg import splu
from skfem.models.elasticity import linear_elasticity


def cases(*keywords):
    """One test for each dictionary of keywords."""
    names = ["-".join(f"{name}={value}" for name, value in each.items()) or "default" for each in keywords]
    return pytest.mark.parametrize("keywords", keywords, ids=names)


def rows_of(A, D):
    return sp.csr_array(A)[D.rows.start : D.rows.stop]


def noise(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def exact(A, b):
    """SuperLU on the equilibrated matrix, refined in extended precision so that small fields are right."""
    A = scaled = sp.csr_array(A, dtype=np.result_type(A.dtype, b))
    left, right = np.ones(len(b)), np.ones(len(b))
    for _ in range(8):
        left /= np.sqrt(abs(scaled).max(axis=1).toarray().ravel())
        right /= np.sqrt(abs(scaled).max(axis=0).toarray().ravel())
        scaled = sp.diags_array(left) @ A @ sp.diags_array(right)
    factors = splu(sp.csc_array(scaled))
    x = np.zeros(len(b), np.result_type(A.dtype, np.longdouble))
    for _ in range(4):
        r = (b - A.astype(x.dtype) @ x).astype(A.dtype)
        x += right * factors.solve(left * r)
    return x.astype(A.dtype)


def with_phases(A):
    """UAUᴴ and the diagonal of U, which is unitary. It is complex, and has the spectrum of A."""
    phases = np.exp(1j * noise(A.shape[0], seed=1))
    return sp.csr_array(sp.diags_array(phases) @ A @ sp.diags_array(phases.conj())), phases


def gradient(n):
    """From the cells of an n × n grid to its inner faces."""
    step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    return sp.csr_array(sp.vstack([sp.kron(sp.eye_array(n), step), sp.kron(step, sp.eye_array(n))]))


def enclosed_flow(n):
    """Stokes flow on a staggered grid. It is singular: a constant pressure is its null vector."""
    viscous = sp.block_diag([laplacian(n - 1, n), laplacian(n, n - 1)])
    return sp.csr_array(sp.block_array([[viscous, gradient(n)], [gradient(n).T, None]]))


def stretched_bar(n, stiffness=2e11, near=0.0):
    """A, b and each row's field. Lagrange multipliers move one end by `near`, and the other by 1 mm."""
    nodes = sp.eye_array(n * n, format="csr")
    ends = sp.vstack([nodes[:n], nodes[-n:]])
    A = sp.block_array([[stiffness * neumann(n, n), ends.T], [ends, None]])
    b = np.r_[np.zeros(n * n), np.full(n, near), np.full(n, 1e-3)]
    return sp.csr_array(A), b, np.repeat([0, 1], [n * n, 2 * n])


def rock_with_a_well(n):
    """A, b and each row's field, for a step of Biot's equations in metres and pascals."""
    G = gradient(n)
    solid = 1e10 * sp.block_diag([laplacian(n - 1, n), laplacian(n, n - 1)])
    fluid = 1e-11 * sp.eye_array(n * n) + 1e-9 * G.T @ G
    A = sp.block_array([[solid, G], [G.T, -fluid]])
    b = np.zeros(A.shape[0])
    b[G.shape[0] + n + 2] = -1e-3
    return sp.csr_array(A), b, np.repeat([0, 1], G.shape)


def drifting_electrons(n, density=1e15, volts=100.0):
    """A, b and each row's field, for an implicit step of a density and its potential.

    The physics is the same for any `density`, which is the peak in the unit that the density is counted in.
    """
    h, dt = 2.5e-4, 1e-11
    L, eye = laplacian(n, n) / h**2, sp.eye_array(n * n)
    upwind = sp.kron(sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(n, n)), sp.eye_array(n)) / h
    places = np.indices((n, n)).reshape(2, -1) / n
    charge = 1.6e-19 / 8.85e-12 * 1e15 / density
    A = sp.block_array([[eye / dt + 0.1 * L + 1e5 * upwind, None], [charge * eye, L]])
    old = density * np.exp(-50 * ((places - 0.5) ** 2).sum(axis=0))
    b = np.r_[old / dt, volts / h**2 * (places[0] == 0)]
    return sp.csr_array(A), b, np.repeat([0, 1], n * n)


def cantilever(along, across, length, lame=(1.5, 1.0)):
    """Trilinear bricks with three unknowns a node, numbered from the clamped end to the free one."""
    brick = skfem.MeshHex.init_tensor(np.array([0, length / along]), *[np.array([0, 1 / across])] * 2)
    basis = skfem.Basis(brick, skfem.ElementVector(skfem.ElementHex1()), intorder=3)
    stiffness = linear_elasticity(*lame).assemble(basis).toarray()
    nodes = np.arange((along + 1) * (across + 1) ** 2).reshape(along + 1, across + 1, across + 1)
    corners = [
        nodes[i : i + along, j : j + across, k : k + across].ravel()
        for i, j, k in (brick.p.T > 0).astype(int)
    ]
    unknowns = (3 * np.column_stack(corners)[:, :, None] + np.arange(3)).reshape(-1, 24).astype(np.int32)
    rows, columns = np.repeat(unknowns, 24, axis=1).ravel(), np.tile(unknowns, 24).ravel()
    A = sp.coo_array((np.tile(stiffness.ravel(), len(unknowns)), (rows, columns))).tocsr()
    clamped = 3 * nodes[0].size
    return A[clamped:, clamped:]
