"""Ritz values, from a few steps of the Lanczos process or of CG."""

import math
from contextlib import suppress
from itertools import islice

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.linear_map import ParOperator
from parcg.methods.guards import Breakdown
from parcg.methods.lanczos import lanczos
from parcg.methods.preconditioner import Preconditioner
from parcg.methods.reproducible import system_for
from parcg.methods.system import Step

_INVARIANT = 1e-10  # a Lanczos vector this short, beside the diagonal entry, is only rounding


def extreme_eigenvalues(A: ParOperator, M: Preconditioner, start: Vector, steps: int) -> tuple[float, float]:
    """The least and the greatest Ritz value of M⁻¹A, for a Hermitian A and a positive M. Collective."""
    diagonal, beside = [], []
    with suppress(Breakdown):
        for column in islice(lanczos(system_for(A, M, start), start), min(steps, A.rows.size)):
            diagonal.append(column.alpha)
            beside.append(column.next_beta)
            if column.next_beta <= _INVARIANT * abs(column.alpha):
                break
    if not diagonal:
        return 1.0, 1.0
    values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[:-1], -1))
    return float(values[0]), float(values[-1])


def tridiagonal(coefficients: list[tuple[float, float, float]]) -> tuple[Vector, Vector, float]:
    """The Lanczos matrix from CG's: its diagonal and the entries beside it, times a unit, and that unit."""
    alphas, betas, _ = np.array(coefficients).T
    unit = abs(alphas).min()
    pivots, betas = unit / alphas, abs(betas[:-1])
    return pivots + np.append(0.0, betas * pivots[:-1]), np.sqrt(betas) * pivots[:-1], unit


def least_ritz_value(steps: list[Step]) -> float:
    """Of M⁻¹A, from a few steps of CG. It is infinite if there are none."""
    coefficients = [step.coefficients for step in steps if step.coefficients is not None]
    if not coefficients or not np.isfinite(coefficients).all():
        return math.inf
    diagonal, beside, unit = tridiagonal(coefficients)
    return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[0] / unit)
