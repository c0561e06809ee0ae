"""The scaling and the diagonal shift with which the factorisations avoid small pivots."""

from collections.abc import Callable

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.linear_map import ParOperator

SMALLEST_PIVOT = 1e-12
"""In a block scaled to a unit diagonal, a smaller pivot is rounding error: the block is singular."""


def unit_diagonal_scales(A: ParOperator, diagonal: Vector) -> tuple[Vector, Vector]:
    """Row and column scales that give a unit diagonal. Only the rows of an unsymmetric matrix are scaled."""
    if A.asymmetry is None:
        scale = 1 / np.sqrt(abs(diagonal))
        return scale, scale
    return 1 / abs(diagonal), np.ones(len(diagonal))


def with_smallest_shift(attempt: Callable[[float], bool], first: float) -> float:
    """The first of 0, `first`, 2·`first`, 4·`first`, … with which a factorisation succeeds."""
    shift = 0.0
    while not attempt(shift):
        shift = max(2 * shift, first)
        if shift > 1e30:
            raise InputError("the matrix cannot be factorised: its diagonal is negligible beside the rest")
    return shift
