"""The scaling and the diagonal shift with which the factorisations avoid small pivots."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.linear_map import ParOperator

SMALLEST_PIVOT = 1e-12
"""In a block scaled to a unit diagonal, a smaller pivot is rounding error: the block is singular."""
_IMBALANCE = 4.0  # a row and its column are balanced if their sums differ by less than this factor
_MOST_SWEEPS = 30


def unit_diagonal_scales(A: ParOperator, diagonal: Vector) -> tuple[Vector, Vector]:
    """Row and column scales that give a unit diagonal. Only the rows of an unsymmetric matrix are scaled."""
    if A.asymmetry is None:
        scale = 1 / np.sqrt(abs(diagonal))
        return scale, scale
    return 1 / abs(diagonal), np.ones(len(diagonal))


def balancing_scales(block: sp.csr_array) -> tuple[Vector, Vector]:
    """Row and column scales that give a serial matrix a unit diagonal, whatever the units of either.

    It starts from the best of scaling the rows, the columns or both. Sweeps of Osborne's iteration (1960)
    then bring each row's sum near its column's.
    """
    magnitudes = sp.csr_array((abs(block.data), block.indices, block.indptr), block.shape)
    sizes = _pivot_sizes(magnitudes)
    with np.errstate(over="ignore"):
        starts = 1 / np.sqrt(sizes), np.ones(len(sizes)), 1 / sizes
        right = min(starts, key=lambda right: (magnitudes @ right / (sizes * right)).sum())
    for _ in range(_MOST_SWEEPS):
        left = 1 / (sizes * right)
        ratios = (1 + left * (magnitudes @ right)) / (1 + right * (magnitudes.T @ left))
        if ((1 / _IMBALANCE < ratios) & (ratios < _IMBALANCE)).all():
            break
        right = right * ratios**0.25  # half of Osborne's step, since all the unknowns move at once
    return 1 / (sizes * right), right


def _pivot_sizes(magnitudes: sp.csr_array) -> Vector:
    """The diagonal. A zero is replaced by Σaᵢⱼaⱼᵢ/aⱼⱼ, or failing that, by the row's sum or by one."""
    sizes = magnitudes.diagonal()
    zeros = np.flatnonzero(sizes == 0)
    if len(zeros):
        rows = magnitudes[zeros]
        inverses = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes != 0)
        schur = (rows * inverses).multiply(magnitudes[:, zeros].T).sum(axis=1)
        sums = rows.sum(axis=1)
        sizes[zeros] = np.where(schur > 0, schur, np.where(sums > 0, sums, 1.0))
    return sizes


def with_smallest_shift(attempt: Callable[[float], bool], first: float) -> float:
    """The first of 0, `first`, 2·`first`, 4·`first`, … with which a factorisation succeeds."""
    shift = 0.0
    while not attempt(shift):
        shift = max(2 * shift, first)
        if shift > 1e30:
            raise InputError("the matrix cannot be factorised: its diagonal is negligible beside the rest")
    return shift
