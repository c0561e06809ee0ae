"""Systems of several fields, and structures whose nodes rotate. Each is A, with its fields or its points."""

import numpy as np
import scipy.sparse as sp
from real_systems import differences, smooth_noise

diag = sp.diags_array


def patchy(shape, seed=0):
    return smooth_noise(np.random.default_rng(seed), shape, shape[0] / 16)


def interleaved(blocks):
    """From square blocks of one size."""
    A, m = sp.bmat(blocks, format="csr"), len(blocks)
    order = np.arange(A.shape[0]).reshape(m, -1).T.ravel()
    return sp.csr_array(A[order][:, order]), np.arange(A.shape[0]) % m


def waterflood(n, days=100.0):
    """A Newton step for water and oil in SI: a saturation and then a pressure in each cell."""
    shape, G = (n, n), sp.vstack(differences((n, n))).tocsr()
    T = 2e-12 / (abs(G) @ np.exp(-1.5 * patchy(shape)))
    x, y = np.indices(shape).reshape(2, -1) / n
    water, drop = 0.2 + 0.6 / (1 + np.exp(20 * (x + y - 0.8))), G @ (-5e6 * (x + y))
    upwind, outlet = (abs(G) - G) / 2, diag(2e-12 * (x == x.max()))
    pores, blocks = 0.2 * 10 * (500 / n) ** 2 / (86400 * days), []
    for S, viscosity, sign in ((water, 5e-4, 1), (1 - water, 4e-3, -1)):
        mobility = S**2 / viscosity
        by_pressure = G.T @ diag(T * (upwind @ mobility)) @ G + outlet * mobility + diag(1e-9 * pores * S)
        by_saturation = G.T @ diag(T * drop) @ upwind @ diag(2 * S / viscosity) + pores * sp.eye_array(n * n)
        blocks.append([sign * by_saturation, by_pressure])
    return interleaved(blocks)


def joule_heating(n):
    """A Newton step for a potential, a temperature and a dopant on a coarser grid, stacked."""
    G, coarse = (sp.vstack(differences((k, k))).tocsr() for k in (n, n // 2))
    x = np.indices((n, n))[0].ravel() / n
    sigma, field = 1e6 * np.exp(patchy((n, n))), G @ x
    ends, mean = diag(1.0 * ((x == 0) | (x == x.max()))), abs(G) / 2
    current = diag((mean @ sigma) * field)
    average = sp.kron(*[sp.kron(sp.eye_array(n // 2), [[0.5, 0.5]])] * 2)
    blocks = [
        [G.T @ diag(mean @ sigma) @ G + ends * sigma, -4e-4 * G.T @ current @ mean, None],
        [-2e-2 * mean.T @ current @ G, 50 * (G.T @ G + ends), 1e-9 * average.T / n**2],
        [None, -1e-4 * average / n**2, 1e-12 * (coarse.T @ coarse + sp.eye_array(n * n // 4) / n**2)],
    ]
    return sp.csr_array(sp.bmat(blocks)), np.repeat([0, 1, 2], [n * n, n * n, n * n // 4])


def heated_channel(n):
    """Darcy flux, pressure and a temperature that the flux carries, stacked. The pressure has no diagonal."""
    G = sp.vstack([*differences((n, n)), sp.eye_array(n, n * n)]).tocsr()
    carried = abs(G).T @ diag(G @ patchy((n, n), 1)) / 2
    M = diag(1 / (abs(G) @ np.exp(patchy((n, n)))))
    blocks = [[M, G, 0.01 * abs(G) / n], [G.T, None, None], [carried, None, G.T @ G]]
    return sp.csr_array(sp.bmat(blocks)), np.repeat([0, 1, 2], [G.shape[0], n * n, n * n])


def beams(cells, slenderness=8.0):
    """A frame of Timoshenko beams along the edges of a grid, held at x = 0. A node has 3 unknowns or 6."""
    d = len(cells)
    points = np.indices(cells).reshape(d, -1).T.astype(float)
    A = 0
    for axis, G in zip(np.eye(3), differences(cells), strict=False):
        turning = np.zeros((6, 6))
        turning[:3, 3:] = np.cross(axis, np.eye(3)).T  # a rotation θ shears the beam by axis × θ
        strain = sp.kron(G, np.eye(6)) + sp.kron(abs(G) / 2, turning)
        stiffness = np.r_[0.3 + 0.7 * axis, np.full(3, slenderness**-2)]
        A = A + strain.T @ diag(np.tile(stiffness, G.shape[0])) @ strain
    A = sp.csr_array(A + diag(np.repeat(1.0 * (points[:, 0] == 0), 6)))
    return A, points


def some_unknowns(A, kept):
    """Of nodes of six."""
    rows = (np.arange(0, A.shape[0], 6)[:, None] + kept).ravel()
    return A[rows][:, rows]
