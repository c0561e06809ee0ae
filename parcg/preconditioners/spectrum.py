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
