"""The ends of the spectrum of a Hermitian matrix scaled by a diagonal, from a few Lanczos steps."""

import math

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.linear_map import Action
from parcg.parallel.noise import random_vector


def extreme_eigenvalues(A: Action, weights: Vector, steps: int) -> tuple[float, float]:
    """The least and the greatest Ritz value of diag(weights)·A, for positive weights. Collective."""
    layout, roots = A.rows, np.sqrt(weights)
    v, image = random_vector(layout).astype(A.dtype), np.empty(layout._count, A.dtype)
    v, last, alphas, betas = v / (layout.norm(v) or 1.0), np.zeros_like(v), [], [0.0]
    for _ in range(min(steps, layout.size)):
        A.multiply(roots * v, image)
        image *= roots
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
