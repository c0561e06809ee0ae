"""Small systems in their own units, and the changes that real programs make to them.

A system is a function from a random generator to A, b and each row's field. A change takes and returns those.
"""

from functools import reduce

import numpy as np
import scipy.sparse as sp
from helpers import laplacian
from scipy.ndimage import gaussian_filter
from systems import cantilever, drifting_electrons, exact, gradient, rock_with_a_well


def smooth_noise(rng, shape, width):
    field = gaussian_filter(rng.standard_normal(shape), width)
    return (field / field.std()).ravel()


def differences(shape):
    """For each axis, the differences across the inner faces of a box of cells."""

    def along(axis):
        steps = (sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) for n in shape)
        return [step if k == axis else sp.eye_array(step.shape[1]) for k, step in enumerate(steps)]

    return [sp.csr_array(reduce(sp.kron, along(axis))) for axis in range(len(shape))]


def conduction(k, shape, value=1.0):
    """Two-point fluxes, with a value given on one side."""
    G, side = sp.vstack(differences(shape)), 2 * k * (np.arange(k.size) < k.size // shape[0])
    return sp.csr_array(G.T @ sp.diags_array(2 / (abs(G) @ (1 / k))) @ G + sp.diags_array(side)), side * value


def _with_a_well(rng, k, shape):
    A, b = conduction(k, shape)
    b[rng.integers(k.size)] += k.min()
    return A, b, np.zeros(k.size, int)


def rock(rng):
    shape = [(30, 30), (10, 10, 10)][rng.integers(2)]
    return _with_a_well(
        rng, 10 ** (rng.uniform(-12, 6) + rng.uniform(1, 1.6) * smooth_noise(rng, shape, 2)), shape
    )


def layers(rng):
    n = int(rng.integers(20, 36))
    is_shale = np.arange(n) * rng.choice([3, 7]) // n % 2
    return _with_a_well(rng, np.repeat(np.where(is_shale, 10 ** -rng.uniform(3, 7), 1.0), n), (n, n))


def grains(rng):
    return _with_a_well(
        rng, np.where(smooth_noise(rng, (32, 32), 1.5) > 1, 10 ** rng.uniform(3, 7), 1.0), (32, 32)
    )


def short_step(rng):
    A = sp.eye_array(900) + 10 ** rng.uniform(-2, 1) * laplacian(30, 30)
    return A, 1.0 * (np.arange(900) == rng.integers(900)), np.zeros(900, int)


def mixed_darcy(n, mobility):
    """A, and the gradient from the cells to all the faces."""
    step, eye = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n, n + 1)), sp.eye_array(n)
    G = sp.csr_array(sp.hstack([sp.kron(step, eye), sp.kron(eye, step)]).T)
    return sp.csr_array(sp.block_array([[sp.eye_array(G.shape[0]) / mobility, G], [G.T, None]])), G


def darcy(rng):
    """A small drop of pressure, perhaps at a great depth."""
    n, mobility = int(rng.integers(14, 20)), 10 ** rng.uniform(-12, -8)
    A, G = mixed_darcy(n, mobility)
    p = rng.choice([0, 1e5, 2e7]) + 1e3 * smooth_noise(rng, (n, n), n / 4)
    u = mobility * 1e3 / n * np.repeat(rng.uniform(1, 2, 2), G.shape[0] // 2)
    return A, A @ np.r_[u, p], np.repeat([0, 1], G.shape)


def strip(rng):
    """A slender steel cantilever under its weight."""
    A = cantilever(int(rng.integers(15, 30)), 1, 15.0, lame=(1.2e11, 8e10))
    return A, np.tile([0, 0, -7.8e4], A.shape[0] // 3), np.zeros(A.shape[0], int)


def decay_chain(rng):
    """Species that diffuse, of which each makes a trace of the next."""
    count = int(rng.integers(3, 6))
    yields = sp.diags_array(-(10 ** -rng.uniform(2, 8, count - 1)), offsets=-1, shape=(count, count))
    A = sp.kron(sp.eye_array(count), laplacian(12, 12)) + sp.kron(yields, sp.eye_array(144))
    return A, 1.0 * (np.arange(144 * count) < 12), np.repeat(np.arange(count), 144)


def mantle(rng):
    """Stokes flow that is nearly hydrostatic."""
    n = int(rng.integers(12, 18))
    G = n * gradient(n)[:, 1:]
    F = 10 ** rng.uniform(-3, 20) * n * n * sp.block_diag([laplacian(n - 1, n), laplacian(n, n - 1)])
    f = G @ (1e4 * (np.arange(1, n * n) // n))
    f += abs(f).max() * 10 ** -rng.uniform(0, 5) * rng.standard_normal(len(f))
    return sp.block_array([[F, G], [G.T, None]]), np.r_[f, np.zeros(n * n - 1)], np.repeat([0, 1], G.shape)


SYSTEMS = [
    *(rock, layers, grains, short_step, darcy, strip, decay_chain, mantle),
    lambda rng: drifting_electrons(int(rng.integers(10, 16))),
    lambda rng: rock_with_a_well(int(rng.integers(6, 16))),
]


def as_it_is(rng, A, b, fields):
    return A, b, fields


def other_units(rng, A, b, fields):
    """For each field's unknowns, and for its equations: the same or others."""
    columns, rows = (sp.diags_array(10 ** rng.uniform(-9, 9, fields.max() + 1)[fields]) for _ in range(2))
    rows = columns if rng.integers(2) else rows
    return rows @ A @ columns, rows @ b, fields


def companion(rng, A, b, fields):
    """One more field, of few rows, and far larger or smaller in its values."""
    n = max(int(np.sqrt(len(b) * 10 ** rng.uniform(-2.2, 0))), 3)
    load = 10 ** rng.uniform(-15, 15) * (np.arange(n * n) < rng.choice([n, n * n]))
    return (
        sp.block_diag([A, laplacian(n, n)]),
        np.r_[b, load],
        np.r_[fields, np.full(n * n, fields.max() + 1)],
    )


def boundary_rows(rng, A, b, fields):
    """Some of the first field's unknowns are held at their own values, by unit rows or a penalty."""
    x, held = exact(A, b), (rng.random(len(b)) < 0.01) & (fields == 0)
    if rng.integers(2):
        weights = 1e12 * abs(A.diagonal()) * held
        return A + sp.diags_array(weights), b + weights * x, fields
    free = sp.diags_array(1.0 * ~held)
    return free @ A @ free + sp.diags_array(1.0 * held), free @ (b - A @ (x * held)) + x * held, fields


CHANGES = [as_it_is, other_units, companion, boundary_rows]
