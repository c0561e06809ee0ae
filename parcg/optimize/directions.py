"""Search directions. Each generator is sent the new point, and yields the next direction.

A generator returns to request a restart.
"""

import math
from collections import deque
from collections.abc import Generator
from itertools import count

from parcg.arrays import Vector
from parcg.optimize.objective import Objective, Point

Directions = Generator[Vector, Point, None]

_POWELL = 0.2  # Powell's test: restart if |gₖ·zₖ₋₁| is at least this fraction of gₖ·zₖ


def nonlinear_cg(f: Objective, point: Point, memory: int | None, fletcher_reeves: bool = False) -> Directions:
    """Shewchuk 1994, B4 and B5.

    Polak and Ribière's β is replaced by zero if it is negative, and Fletcher and Reeves' if successive
    gradients are far from orthogonal. Either is a restart.
    """
    z = f.precondition(point.g)
    d = -z
    (gz,) = f.dots((point.g, z))
    while True:
        point = yield d
        last_z = z
        last_gz = gz
        z = f.precondition(point.g)
        gz, overlap = f.dots((point.g, z), (point.g, last_z))
        if fletcher_reeves:
            numerator = gz if abs(overlap) < _POWELL * gz else 0.0
        else:
            numerator = max(gz - overlap, 0.0)
        beta = numerator / (last_gz or math.inf)
        d = beta * d - z


def lbfgs(f: Objective, point: Point, memory: int | None) -> Directions:
    """H = (I − ρsyᵀ)H(I − ρysᵀ) + ρssᵀ over the last `memory` pairs, applied without forming it.

    H₀ is M⁻¹ times s·y/y·M⁻¹y. With unlimited memory that factor is fixed by the first pair: BFGS.
    """
    pairs: deque[tuple[Vector, Vector, float]] = deque(maxlen=memory)
    scale = 1.0
    while True:
        d = -point.g
        weights = []
        for s, y, rho in reversed(pairs):
            weights.append(rho * f.dots((s, d))[0])
            d -= weights[-1] * y
        d = scale * f.precondition(d)
        for s, y, rho in pairs:
            d += (weights.pop() - rho * f.dots((y, d))[0]) * s
        last = point
        point = yield d
        s, y = point.x - last.x, point.g - last.g
        sy, yy = f.dots((s, y), (y, f.precondition(y)))
        if not (sy > 0 and yy > 0):
            return
        scale = sy / yy if memory or not pairs else scale
        pairs.append((s, y, 1 / sy))


def dfp(f: Objective, point: Point, memory: int | None) -> Directions:
    """H += ssᵀ/s·y − HyyᵀH/y·Hy, stored as a list of rank-one terms. It restarts after `memory` updates."""
    terms: list[tuple[Vector, float]] = []

    def times_H(v: Vector) -> Vector:
        return sum((weight * f.dots((u, v))[0] * u for u, weight in terms), scale * f.precondition(v))

    scale = 1.0
    for pairs in count():
        last = point
        point = yield -times_H(point.g)
        s, y = point.x - last.x, point.g - last.g
        Hy = times_H(y)
        sy, yHy = f.dots((s, y), (y, Hy))
        if not (sy > 0 and yHy > 0) or pairs == memory:
            return
        if not terms:
            scale = sy / yHy
            Hy = scale * Hy
            yHy = sy
        terms += [(s, 1 / sy), (Hy, -1 / yHy)]
