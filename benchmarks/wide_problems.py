"""Further kinds of system, each with its own right-hand side and in its own units.

Run with names, or with none for all, it assembles them under build/.
"""

import itertools
import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from coupled_problems import consolidation
from field_problems import Problem, store
from numpy.polynomial import legendre as leg
from scipy.ndimage import gaussian_filter

Shape = tuple[int, ...]


def grid(cells: Shape) -> tuple[Any, Any]:
    """The corners of each cell of a box, and the nodes' integer positions."""
    shape = tuple(c + 1 for c in cells)
    first = np.indices(cells).reshape(len(cells), -1)
    corners = [
        np.ravel_multi_index(first + np.array(o)[:, None], shape) for o in np.ndindex((2,) * len(cells))
    ]
    return np.column_stack(corners), np.indices(shape).reshape(len(cells), -1).T


def gradients(h: tuple[float, ...], points: Any = (0.5 - 12**-0.5, 0.5 + 12**-0.5)) -> tuple[Any, Any, Any]:
    """Multilinear shape functions N[q, a], their gradients G[q, a, i], and the weight of a point."""
    t, d = np.array(points), len(h)
    value, slope = np.c_[1 - t, t], np.c_[-np.ones_like(t), np.ones_like(t)]
    G = [reduce(np.kron, [slope / h[k] if k == i else value for k in range(d)]) for i in range(d)]
    return reduce(np.kron, [value] * d), np.stack(G, axis=2), np.prod(h) / len(t) ** d


def brick(h: tuple[float, ...], lam: float, mu: float, reduced: bool = False) -> Any:
    """A brick's stiffness. With `reduced`, the volume term has one point, so that it does not lock."""
    _, G, w = gradients(h)
    _, V, v = gradients(h, (0.5,)) if reduced else gradients(h)
    K = mu * w * (np.einsum("qak,qbk,ij->aibj", G, G, np.eye(len(h))) + np.einsum("qaj,qbi->aibj", G, G))
    return (K + lam * v * np.einsum("qai,qbj->aibj", V, V)).reshape(G[0].size, -1)


def assemble(cells: Any, matrices: Any, size: int) -> sp.csr_array:
    """Adds up one matrix a cell, or the same for all, with `size` unknowns a node."""
    dofs = (size * cells[:, :, None] + np.arange(size)).reshape(len(cells), -1).astype(np.int32)
    m, n = dofs.shape[1], dofs.max() + 1
    values = np.broadcast_to(matrices, (len(cells), m, m)).ravel()
    return sp.csr_array(
        (values, (np.repeat(dofs, m, axis=1).ravel(), np.tile(dofs, m).ravel())), shape=(n, n)
    )


def hold(A: Any, b: Any, fixed: Any, values: Any = 0.0) -> tuple[Any, Any]:
    """Prescribes the unknowns in the mask `fixed`, in rows and columns, and keeps their diagonal."""
    free, given = sp.diags_array(1.0 * ~fixed), np.where(fixed, values, 0.0)
    d = np.where(fixed, np.where(A.diagonal() == 0, 1.0, A.diagonal()), 0.0)
    return sp.csr_array(free @ A @ free + sp.diags_array(d)), free @ (b - A @ given) + d * given


def differences(shape: Shape) -> list[sp.csr_array]:
    """For each axis, the differences across the inner faces of a box of cells."""

    def step(n: Any) -> Any:
        return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))

    return [
        sp.csr_array(reduce(sp.kron, [step(n) if k == i else sp.eye_array(n) for k, n in enumerate(shape)]))
        for i in range(len(shape))
    ]


def smooth_noise(shape: Any, width: Any, seed: int = 0) -> Any:
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), width)
    return (field / field.std()).ravel()


def interleave(A: Any, b: Any, size: int, nodes: int) -> tuple[Any, Any]:
    order = np.r_[np.arange(size * nodes).reshape(size, nodes).T.ravel(), np.arange(size * nodes, len(b))]
    return sp.csr_array(A)[order][:, order], b[order]


def laplacian(shape: Any, h: float) -> sp.csr_array:
    """Minus the Laplacian, with zero beyond the ends."""
    return sp.csr_array(
        reduce(
            sp.kronsum, [sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in shape[::-1]]
        )
        / h**2
    )


def shell(n: int = 120, t: float = 0.25) -> Problem:
    """A barrel roof of flat MITC4 facets under its weight, with six unknowns a node."""
    R, L, arc, E, nu = 25.0, 50.0, np.radians(80), 2e11, 0.3
    h = (L / n, 2 * R * np.sin(arc / n / 2))
    N, G, w = gradients(h)
    C, mu = np.array([[1, nu, 0], [nu, 1, 0], [0, 0, (1 - nu) / 2]]) * E / (1 - nu**2), E / (2 + 2 * nu)
    K = np.zeros((24, 24))
    for q in range(4):
        B, (gx, gy) = np.zeros((9, 4, 6)), G[q].T
        B[0, :, 0], B[1, :, 1], B[2, :, 0], B[2, :, 1] = gx, gy, gy, gx
        B[3, :, 4], B[4, :, 3], B[5, :, 4], B[5, :, 3] = gx, -gy, gy, -gx
        B[6, :, 2], B[6, :, 4], B[7, :, 2], B[7, :, 3] = gx, abs(gx) * h[0] / 2, gy, -abs(gy) * h[1] / 2
        B[8, :, 5], B[8, :, 0], B[8, :, 1] = N[q], gy / 2, -gx / 2
        D = sp.block_diag(
            [sp.csr_array(t * C), t**3 / 12 * C, np.diag([5 / 6, 5 / 6, 1e-3]) * mu * t]
        ).toarray()
        K += w * B.reshape(9, 24).T @ D @ B.reshape(9, 24)
    cells, at = grid((n, n))

    def turn(a: Any) -> Any:
        return np.kron(np.eye(8), [[1, 0, 0], [0, np.cos(a), -np.sin(a)], [0, np.sin(a), np.cos(a)]])

    facets = np.array([turn(a).T @ K @ turn(a) for a in arc * ((np.arange(n) + 0.5) / n - 0.5)])
    A = assemble(cells, np.tile(facets, (n, 1, 1)), 6)
    angle = arc * (at[:, 1] / n - 0.5)
    xyz = np.c_[at[:, 0] * h[0], R * np.sin(angle), R * np.cos(angle)]
    fixed = np.zeros((len(at), 6), bool)
    fixed[at[:, 0] % n == 0, 1:3] = fixed[at[:, 0] == 0, 0] = True
    A, b = hold(A, np.tile([0, 0, -7.8e4 * t * h[0] * h[1], 0, 0, 0], len(at)), fixed.ravel())
    return {"A": A, "b": b, "block_size": 6, "coordinates": xyz}


def solid(n: int, nu: float) -> Problem:
    """A block twice as long as wide, clamped at one end, under its weight."""
    cells, at = grid((2 * n, n, n))
    A = assemble(cells, brick((1 / n,) * 3, 2 * nu / (1 - 2 * nu), 1.0, reduced=True), 3)
    A, b = hold(A, np.tile([0, 0, -1.0 / n**3], len(at)), np.repeat(at[:, 0] == 0, 3))
    return {"A": A, "b": b, "block_size": 3, "coordinates": at / n}


def contact(n: int, penalty: float) -> Problem:
    """Two blocks with different meshes, pressed together, with a penalty on the normal gap."""
    m = n - 3
    (c1, a1), (c2, a2) = grid((n // 2, n, n)), grid((m // 2, m, m))
    K = sp.block_diag(
        [assemble(c1, brick((1 / n,) * 3, 1.5, 1.0), 3), assemble(c2, brick((1 / m,) * 3, 1.5, 1.0), 3)]
    )
    line = np.maximum(0, 1 - abs(np.arange(m + 1)[:, None] * n / m - np.arange(n + 1)))

    def pick(rows: Any) -> Any:
        return sp.eye_array(K.shape[0], format="csr")[3 * rows]

    gap = pick(len(a1) + np.flatnonzero(a2[:, 0] == 0)) - sp.kron(
        sp.csr_array(line), sp.csr_array(line)
    ) @ pick(np.flatnonzero(a1[:, 0] == n // 2))
    top = np.r_[np.zeros(len(a1), bool), a2[:, 0] == m // 2]
    ends = top | np.r_[a1[:, 0] == 0, np.zeros(len(a2), bool)]
    A, b = hold(
        sp.csr_array(K + penalty / m * gap.T @ gap),
        np.zeros(K.shape[0]),
        np.repeat(ends, 3),
        np.outer(top, [-0.01, 0, 0]).ravel(),
    )
    return {"A": A, "b": b, "block_size": 3, "coordinates": np.r_[a1 / n, a2 / m + [0.5, 0, 0]]}


def hdiv(n: int = 30) -> Problem:
    """Lowest-order Raviart-Thomas bricks for (div u, div v) + (u, v), with no flux through the walls."""
    D = sp.vstack(differences((n,) * 3))
    line = sp.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(n - 1, n - 1))
    M = (
        sp.block_diag(
            [reduce(sp.kron, [line if k == i else sp.eye_array(n) for k in range(3)]) for i in range(3)]
        )
        * n
    )
    A = sp.csr_array(D @ D.T * n**3 + M)
    f = np.concatenate([smooth_noise([n - (k == i) for k in range(3)], n / 6, i) for i in range(3)])
    return {"A": A, "b": M @ f}


def line_basis(p: int, n: int) -> tuple[Any, Any, Any]:
    """The stiffness, mass and load of one direction."""
    x, w = leg.leggauss(p + 1)
    C = np.eye(p + 1)  # columns of Legendre coefficients

    def value(t: Any) -> Any:
        return leg.legval(t, C).T

    def slope(t: Any) -> Any:
        return 2 * n * leg.legval(t, leg.legder(C)).T

    w = w / (2 * n)
    K, M = (np.kron(np.eye(n), f(x).T * w @ f(x)) for f in (slope, value))
    f = np.kron(np.exp(np.arange(n) / n), w @ value(x))
    left, right = np.eye(n + 1, n, -1), np.eye(n + 1, n)
    jump = np.kron(left, value(1.0)) - np.kron(right, value(-1.0))
    mean = (np.kron(left, slope(1.0)) + np.kron(right, slope(-1.0))) / (left + right).sum(axis=1)[:, None]
    K = K - jump.T @ mean - mean.T @ jump + 2 * n * (p + 1) ** 2 * jump.T @ jump
    K, M = (np.where(abs(m) > 1e-13 * abs(m).max(), m, 0) for m in (K, M))
    return K, M, f


def highorder(p: int, n: int, d: int = 3) -> Problem:
    """Poisson's equation by interior penalty, in a basis of Legendre polynomials."""
    K, M, f = line_basis(p, n)
    K, M = sp.csr_array(K), sp.csr_array(M)
    A = sp.csr_array(
        sum(
            reduce(lambda a, b: sp.kron(a, b, format="csr"), [K if k == i else M for k in range(d)])
            for i in range(d)
        )
    )
    b = reduce(np.kron, [f] * d)
    # Cell by cell, as DG codes number them.
    order = (
        np.arange(len(b))
        .reshape((n, p + 1) * d)
        .transpose([*range(0, 2 * d, 2), *range(1, 2 * d, 2)])
        .ravel()
    )
    return {"A": A[order][:, order], "b": b[order]}


def finitecell(n: int, alpha: float = 1e-8) -> Problem:
    """Quadratic bricks on a grid that a ball cuts. Outside it the conductivity is alpha."""
    x, w = np.polynomial.legendre.leggauss(3)
    t, w = ((np.arange(2)[:, None] + (x + 1) / 2) / 2).ravel(), np.tile(w, 2) / 4
    V, D = (
        np.c_[(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)],
        np.c_[4 * t - 3, 4 - 8 * t, 4 * t - 1] * n,
    )
    N, G = (
        reduce(np.kron, [V] * 3),
        np.array([reduce(np.kron, [D if k == i else V for k in range(3)]) for i in range(3)]),
    )
    first = np.indices((n,) * 3).reshape(3, -1).T
    inside = (((first[:, None] + np.array(list(itertools.product(t, t, t)))) / n - 0.503) ** 2).sum(
        axis=2
    ) < 0.48**2
    first, inside = first[inside.any(axis=1)], inside[inside.any(axis=1)]
    weight = np.where(inside, 1, alpha) * np.kron(np.kron(w, w), w) / n**3
    nodes = np.column_stack(
        [np.ravel_multi_index((2 * first + o).T, (2 * n + 1,) * 3) for o in np.ndindex(3, 3, 3)]
    )
    used, cells = np.unique(nodes, return_inverse=True)
    cells, xyz = cells.reshape(-1, 27), np.column_stack(np.unravel_index(used, (2 * n + 1,) * 3)) / (2 * n)
    K = weight @ (np.einsum("iqa,iqb->qab", G, G) + N[:, :, None] * N[:, None, :]).reshape(len(N), -1)
    b = np.bincount(cells.ravel(), ((weight * inside) @ N).ravel()) * xyz[:, 0]
    return {"A": assemble(cells, K.reshape(-1, 27, 27), 1), "b": b}


def richards(n: int = 72, layers: int = 24, dt: float = 86400.0) -> Problem:
    """A Newton step of Richards' equation under rain, in van Genuchten's loam, on flat cells."""
    shape, h, diag = (layers, n, n), np.array([10 / layers, 500 / n, 500 / n]), sp.diags_array
    at = np.indices(shape).reshape(3, -1).T
    z = (at[:, 0] + 0.5) * h[0]
    head = 4 + 2 * at[:, 1] / n - z
    head += (-0.1 - head) / (1 + np.exp((9 + 0.4 * smooth_noise(shape, n / 12, 1) - z) * 8))
    ks = 3e-5 * np.exp(smooth_noise(shape, (1, n / 20, n / 20)))

    def wet(p: Any) -> Any:
        return (1 + (3.6 * np.maximum(-p, 0)) ** 2) ** -0.5

    def kr(p: Any) -> Any:
        return np.sqrt(wet(p)) * (1 - np.sqrt(1 - wet(p) ** 2)) ** 2

    def slope(f: Any) -> Any:
        return (f(head + 1e-6) - f(head - 1e-6)) / 2e-6

    Gs = differences(shape)
    G = sp.vstack(Gs).tocsr()
    T = np.concatenate([2 / (abs(g) @ (1 / ks)) * h.prod() / h[i] ** 2 for i, g in enumerate(Gs)])
    drop = G @ (head + z)
    U = (abs(G) + diag(np.where(drop > 0, 1.0, -1.0)) @ G) / 2
    river = (at[:, 1] == 0) * (head > 0) * ks * h[0]
    A = (
        G.T @ diag(T * (U @ kr(head))) @ G
        + G.T @ diag(T * drop) @ U @ diag(slope(kr))
        + diag(h.prod() / dt * (0.35 * slope(wet) + 1e-5) + river)
    )
    return {
        "A": sp.csr_array(A),
        "b": -G.T @ (T * (U @ kr(head)) * drop) + (at[:, 0] == layers - 1) * 1e-7 * h[1] * h[2],
    }


def euler(shape: Shape = (26, 26, 26), mach: float = 0.3, cfl: float = 1e3) -> Problem:
    """The upwind Jacobian of Euler's equations in conserved variables, on cells that thin towards a wall."""
    d, g = len(shape), 1.4
    rho, c = 1.2, 340.0
    widths = [np.full(n, 1 / n) for n in shape[:-1]] + [np.geomspace(0.01, 1, shape[-1]) / shape[-1]]
    u = np.zeros(d)
    u[:2] = mach * c * np.array([0.95, 0.3 * (d == 3)])
    to = np.zeros((d + 2, d + 2))  # from primitive to conserved
    to[:, 0], to[1:-1, 1:-1], to[-1, 1:] = (
        np.r_[1, u, u @ u / 2],
        rho * np.eye(d),
        np.r_[rho * u, 1 / (g - 1)],
    )
    A: Any = 0
    rate: Any = 0
    for i, n in enumerate(shape):
        P = u[i] * np.eye(d + 2)
        P[0, 1 + i], P[1 + i, -1], P[-1, 1 + i] = rho, 1 / rho, rho * c * c
        s, V = np.linalg.eig(P)
        F, size = (
            to @ m @ np.linalg.inv(to) for m in (P, (V * np.maximum(abs(s), 0.05 * c)) @ np.linalg.inv(V))
        )
        line = (
            sp.kron(sp.eye_array(n), size.real)
            + sp.kron(sp.eye_array(n, k=1), (F - size.real) / 2)
            - sp.kron(sp.eye_array(n, k=-1), (F + size.real) / 2)
        )
        if i == d - 1:
            line = line - sp.kron(
                sp.diags_array(np.eye(n)[0]), (F + size.real) / 2 @ np.diag(np.r_[np.ones(d), -1, 1])
            )
        line = sp.coo_array(line)
        before, after = int(np.prod(shape[:i])), int(np.prod(shape[i + 1 :]))
        cell = np.arange(before)[:, None, None] * n * after + np.arange(after)[None, :, None]
        places = tuple(
            ((cell + k // (d + 2) * after) * (d + 2) + k % (d + 2)).ravel() for k in (line.row, line.col)
        )
        A = A + sp.csr_array((np.tile(line.data / widths[i][line.row // (d + 2)], before * after), places))
        rate = np.add.outer(rate, (abs(u[i]) + c) / widths[i])
    volume = np.repeat(reduce(np.multiply.outer, widths).ravel(), d + 2)
    A = sp.csr_array(sp.diags_array(volume) @ (A + sp.diags_array(np.repeat(rate.ravel() / cfl, d + 2))))
    source = (
        np.column_stack([smooth_noise(shape, 3, k) for k in range(d + 2)]) * np.r_[rho, [c] * d, rho * c * c]
    )
    return {
        "A": A,
        "b": volume * (source @ to.T).ravel(),
        "block_size": d + 2,
        "fields": np.arange(len(volume)) % (d + 2),
    }


def blackoil(n: int = 50, layers: int = 12, days: float = 30.0) -> Problem:
    """A three-phase Newton step in SI: pressure and two saturations a cell, and five wells' pressures."""
    shape, h, diag = (n, n, layers), np.array([1000 / n, 1000 / n, 2.0]), sp.diags_array
    cells, Gs = n * n * layers, differences(shape)
    k = 1e-13 * np.exp(1.5 * smooth_noise(shape, (n / 16, n / 16, 0.5)))
    T = np.concatenate(
        [2 / (abs(G) @ (1 / k)) * h.prod() / h[i] ** 2 * (1, 1, 0.1)[i] for i, G in enumerate(Gs)]
    )
    index = np.arange(cells).reshape(shape)
    open_ = np.concatenate([index[i, j] for i, j in [(n // 2, n // 2), (0, 0), (0, -1), (-1, 0), (-1, -1)]])

    def pick(columns: Any) -> Any:
        return sp.eye_array(cells + 5, format="csr")[columns]

    G = sp.vstack(
        [sp.vstack(Gs) @ pick(np.arange(cells)), pick(open_) - pick(cells + np.repeat(np.arange(5), layers))]
    ).tocsr()
    G.eliminate_zeros()
    T = np.r_[T, 3 * k[open_]]
    at = np.indices(shape).reshape(3, -1).T
    water = 0.2 + 0.5 / (1 + np.exp((np.hypot(*(at[:, :2] / n - 0.5).T) - 0.25) * 30))
    gas = 0.02 + 0.08 * (at[:, 2] < 2)
    S, viscosity, squeeze = np.array([1 - water - gas, water, gas]), [3e-3, 5e-4, 2e-5], [1e-9, 4e-10, 5e-8]
    L = (G.T @ diag(T) @ G).tocsr()
    wells = np.array([3e7, 2e7, 2e7, 2e7, 2e7])
    inner = L[:cells][:, :cells]
    p = np.r_[sla.cg(inner, -L[:cells][:, cells:] @ wells, M=diag(1 / inner.diagonal()), rtol=1e-8)[0], wells]
    drop, pair = G @ p, G.indices.reshape(-1, 2)
    up = np.where(p[pair[:, 0]] > p[pair[:, 1]], pair[:, 0], pair[:, 1])
    U = sp.eye_array(cells, format="csr")[np.where(up < cells, up, pair.min(axis=1))]
    storage, rows, rhs = 0.2 * h.prod() / (86400 * days), [], []
    rates: Any = 0
    for a, slopes in enumerate([(-1, -1), (1, 0), (0, 1)]):
        mobility = U @ S[a] ** 2 / viscosity[a]
        P = sp.csr_array(G.T @ diag(T * mobility) @ G + diag(np.r_[storage * squeeze[a] * S[a], np.zeros(5)]))
        Q = sp.csr_array(
            G.T @ diag(T * drop) @ U @ diag(2 * S[a] / viscosity[a])
            + storage * sp.eye_array(cells + 5, cells)
        )
        row = sp.hstack([P[:, :cells], slopes[0] * Q, slopes[1] * Q, P[:, cells:]]).tocsr()
        rows.append(row[:cells])
        rates = rates + row[cells:]
        rhs.append(-(G.T @ (T * mobility * drop))[:cells])
    # The injector has a rate, and the others a pressure.
    control = sp.vstack([rates[:1], sp.eye_array(4, 3 * cells + 5, k=3 * cells + 1)])
    A, b = interleave(sp.vstack(rows + [control]), np.r_[np.concatenate(rhs), 1e-4, 0, 0, 0, 0], 3, cells)
    A.eliminate_zeros()
    return {"A": A, "b": b, "fields": np.r_[np.tile([0, 1, 2], cells), [0] * 5]}


def boussinesq(n: int = 24, rayleigh: float = 1e4) -> Problem:
    """A Newton step for a cavity heated from the side: velocity, pressure and temperature, staggered."""
    Gs, diag, speed = [n * g for g in differences((n,) * 3)], sp.diags_array, 0.15 * np.sqrt(rayleigh)

    def transport(shape: Any, diffusion: float) -> Any:
        x, _, z = (np.indices(shape).reshape(3, -1) + 1) / (np.array(shape)[:, None] + 1) * np.pi
        wind = [-speed * np.sin(x) * np.cos(z), 0 * x, speed * np.cos(x) * np.sin(z)]
        return diffusion * laplacian(shape, 1 / n) + sum(
            diag(w) @ abs(g).T @ g * (n / 2) for w, g in zip(wind, differences(shape), strict=False)
        )

    G = sp.vstack(Gs).tocsr()
    F = sp.block_diag([transport([n - (k == i) for k in range(3)], 0.71) for i in range(3)])
    x, _, z = (np.indices((n,) * 3).reshape(3, -1) + 0.5) / n
    T = 0.5 - x + 0.5 * np.sin(np.pi * x) * (z - 0.5)
    lift = -0.71 * rayleigh * sp.vstack([0 * Gs[0], 0 * Gs[1], abs(Gs[2]) / (2 * n)])
    A = sp.block_array(
        [
            [F, G[:, 1:], lift],
            [G[:, 1:].T, None, None],
            [abs(G).T / (2 * n) @ diag(G @ T), None, transport((n,) * 3, 1.0)],
        ],
        format="csr",
    )
    b, parts = (
        np.r_[-lift @ T, np.zeros(n**3 - 1), np.sin(3 * x) * z],
        np.repeat([0, 1, 2], [G.shape[0], n**3 - 1, n**3]),
    )
    A.eliminate_zeros()
    return {"A": A, "b": b, "fields": parts}


def biot(n: int = 22, kind: str = "flux", dt: float = 86400.0) -> Problem:
    """A loaded block of rock in SI: displacement and pressure, and the Darcy `flux` or else the `heat`."""
    cells, at = grid((n,) * 3)
    h, diag, m = 100 / n, sp.diags_array, n**3
    noise = smooth_noise((n,) * 3, n / 12)
    K = assemble(cells, np.exp(0.5 * noise)[:, None, None] * brick((h,) * 3, 3e9, 2e9), 3)
    dofs = (3 * cells[:, :, None] + np.arange(3)).ravel()
    B = sp.csr_array(
        (np.tile(gradients((h,) * 3, (0.5,))[1].ravel() * h**3, m), (np.repeat(np.arange(m), 24), dofs))
    )
    G, k = sp.vstack(differences((n,) * 3)).tocsr(), 1e-14 * np.exp(-2 * noise) / 1e-3
    T, top = 2 * h / (abs(G) @ (1 / k)), at[cells[:, 0], 0] == n - 1
    S = diag(1e-10 * h**3 + dt * 2 * h * k * top)
    load = np.outer(at[:, 0] == n, [-1e6 * h * h, 0, 0]).ravel()
    if kind == "flux":
        A = sp.block_array([[K, None, -B.T], [None, diag(dt / T), dt * G], [B, -dt * G.T, S]], format="csr")
        parts = np.repeat([0, 1, 2], [K.shape[0], G.shape[0], m])
    else:
        heat = diag(2.5e6 * h**3 + dt * 4 * h * top) + dt * 2 * h * G.T @ G
        A = sp.block_array(
            [
                [K, -B.T, -1.3e5 * B.T],
                [B, S + dt * G.T @ diag(T) @ G, -6e-5 * h**3 * sp.eye_array(m)],
                [300 * 1.3e5 * B, -300 * 6e-5 * h**3 * sp.eye_array(m), heat],
            ],
            format="csr",
        )
        parts = np.repeat([0, 1, 2], [K.shape[0], m, m])
    fixed = np.c_[at[:, 0] == 0, at[:, 1] % n == 0, at[:, 2] % n == 0].ravel()
    rest = np.zeros(len(parts) - len(load))
    A, b = hold(A, np.r_[load, rest], np.r_[fixed, rest > 0])
    return {"A": A, "b": b, "fields": parts}


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "roof": shell,
    "contact": partial(contact, 26, 1e5),
    "incompressible": partial(solid, 20, 0.4999),
    "grad-div": hdiv,
    "modal-dg": partial(highorder, 3, 10),
    "cut-cells": partial(finitecell, 20),
    "richards": richards,
    "euler": euler,
    "black-oil": blackoil,
    "convection-cell": boussinesq,
    "three-field-biot": biot,
    "hot-rock": partial(biot, 22, "heat"),
    "tight-rock": partial(consolidation, size=0.13, permeability=1e-8),
}
# With eight times the unknowns.
FINE: dict[str, Callable[[], Problem]] = {
    "roof-fine": partial(shell, 340),
    "contact-fine": partial(contact, 52, 1e5),
    "incompressible-fine": partial(solid, 40, 0.4999),
    "black-oil-fine": partial(blackoil, 100, 24),
    "hot-rock-fine": partial(biot, 44, "heat"),
}
PAIRS = {name.removesuffix("-fine"): (name.removesuffix("-fine"), name) for name in FINE}

if __name__ == "__main__":
    store(PROBLEMS | FINE, sys.argv[1:])
