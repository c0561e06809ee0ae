"""The true residual, on which alone convergence is judged."""

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.vectors import axpy, xpay
from parcg.matrix.share import Share
from parcg.methods.system import System

_ODD_FACTOR = 0.7310585786300049  # any factor that makes a product round differently


def recompute(system: System, x: Vector, b: Vector, r: Vector, tolerance: float) -> float:
    """r = b − Ax, with A exactly as it was given. Returns the norm.

    Near the limit of float64, a residual can pass by the luck of its own rounding. Then it must pass
    in extended precision too.
    """
    system.multiply(x, r, exactly=True)
    xpay(b, -1.0, r)
    norm = system.A.rows.norm(r)
    if norm <= tolerance and isinstance(system.A, Share) and norm + rounding(system, x, b, r) > tolerance:
        r[:] = b - system.A.multiply_precisely(x)
        return max(norm, system.A.rows.norm(r))
    return norm


def rounding(system: System, x: Vector, b: Vector, r: Vector) -> float:
    """How much a second evaluation of the residual differs from the first."""
    other = np.empty_like(r)
    system.multiply(_ODD_FACTOR * x, other, exactly=True)
    xpay(b, -1 / _ODD_FACTOR, other)
    axpy(-1.0, r, other)
    return system.A.rows.norm(other)
