"""The extreme eigenvalues of a Hermitian matrix, from a few Lanczos steps."""

import math
from collections.abc import Callable

import numpy as np

from parcg.arrays import Vector
from parcg.parallel.layout import Layout
from parcg.parallel.noise import random_vector


def extreme_eigenvalues(
    multiply: Callable[[Vector, Vector], None], layout: Layout, dtype: np.dtype, steps: int
) -> tuple[float, float]:
    """The least and the greatest Ritz value. `multiply(x, y)` sets y = Ax. Collective."""
    v = random_vector(layout).astype(dtype)
    v = v / (layout.norm(v) or 1.0)
    last = np.zeros_like(v)
    image = np.empty(layout.count, dtype)
    alphas, betas = [], [0.0]
    for _ in range(min(steps, layout.size)):
        multiply(v, image)
        alphas.append(layout.dot(v, image).real)
        last = image - alphas[-1] * v - betas[-1] * last
        betas.append(layout.norm(last))
        if not 1e-10 * abs(alphas[-1]) < betas[-1] < math.inf:
            break
        v, last = last / betas[-1], v
    if not alphas or not np.isfinite(alphas).all():
        return 1.0, 1.0
    values = np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas[1 : len(alphas)], -1))
    return float(values[0]), float(values[-1])


def cg_steps(
    multiply: Callable[[Vector, Vector], None],
    precondition: Callable[[Vector], Vector],
    r: Vector,
    layout: Layout,
    steps: int,
) -> tuple[float, Vector]:
    """CG on Ax = r, for a real r, which it overwrites. Collective.

    Returns the least Ritz value of M⁻¹A, and x. That value is infinite if no step could be made.
    """
    x, p, image = np.zeros_like(r), np.zeros_like(r), np.empty_like(r)
    T, previous = np.zeros((steps, steps)), math.inf
    alpha, done = 1.0, 0
    while done < steps:
        z = precondition(r)
        product = layout.dot(r, z).real
        beta = product / previous
        p = z + beta * p
        multiply(p, image)
        curvature = layout.dot(p, image).real
        if not (0 < product < math.inf and 0 < curvature < math.inf):
            break
        T[done, done - 1] = math.sqrt(beta) / alpha
        T[done, done] = curvature / product + beta / alpha
        alpha, previous, done = product / curvature, product, done + 1
        x += alpha * p
        r -= alpha * image
    return float(np.linalg.eigvalsh(T[:done, :done]).min(initial=math.inf)), x
