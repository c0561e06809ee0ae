"""The scaling and the diagonal shift with which the factorisations avoid small pivots."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.linear_map import ParOperator

SMALLEST_PIVOT = 1e-12
"""In a block scaled to a unit diagonal, a smaller pivot is rounding error: the block is singular."""
_UNBALANCED = 30.0  # a ratio of a row's sum to its column's that comes from units, and not from the problem
_BALANCED = 1.2  # to go further would scale convection away, by scales that grow along the flow
_MOST_SWEEPS = 100
_NEGLIGIBLE = 1e-6  # a diagonal entry, beside what elimination will add to it


def unit_diagonal_scales(A: ParOperator, diagonal: Vector) -> tuple[Vector, Vector]:
    """Row and column scales that give a unit diagonal. Only the rows of an unsymmetric matrix are scaled."""
    if A.asymmetry is None:
        scale = 1 / np.sqrt(abs(diagonal))
        return scale, scale
    return 1 / abs(diagonal), np.ones(len(diagonal))


def balancing_scales(block: sp.csr_array) -> tuple[Vector, Vector]:
    """Row and column scales that give a serial matrix a unit diagonal, whatever the units of either.

    It starts from the best of scaling the rows, the columns or both. If that is far from balanced, sweeps of
    Osborne's iteration (1960) then bring each row's sum near its column's.
    """
    magnitudes = sp.csr_array((abs(block.data), block.indices, block.indptr), block.shape)
    sizes = _pivot_sizes(magnitudes)
    with np.errstate(over="ignore"):
        starts = 1 / np.sqrt(sizes), np.ones(len(sizes)), 1 / sizes
        right = min(starts, key=lambda right: (magnitudes @ right / (sizes * right)).sum())
    for sweep in range(_MOST_SWEEPS):
        left = 1 / (sizes * right)
        ratios = (left * (magnitudes @ right) + 1) / (right * (magnitudes.T @ left) + 1)
        limit = _BALANCED if sweep else _UNBALANCED
        if not ((ratios > limit) | (ratios < 1 / limit)).any():
            break
        right = right * ratios**0.4  # less than Osborne's step, since all the unknowns move at once
    return 1 / (sizes * right), right


def _pivot_sizes(magnitudes: sp.csr_array) -> Vector:
    """The diagonal, with Σaᵢⱼaⱼᵢ/aⱼⱼ for each negligible entry. Any other zero gets its row's sum, or one."""
    sizes = magnitudes.diagonal()
    sums = magnitudes @ np.ones(len(sizes))
    is_small = sizes <= _NEGLIGIBLE * sums
    if is_small.any():
        small = np.flatnonzero(is_small)
        inverses = np.divide(1, sizes, out=np.zeros(len(sizes)), where=~is_small)
        schur = (magnitudes[small] * inverses).multiply(magnitudes[:, small].T).sum(axis=1)
        sizes[small] = np.where(sizes[small] < _NEGLIGIBLE * schur, schur, sizes[small])
    return np.where(sizes > 0, sizes, np.where(sums > 0, sums, 1.0))


def with_smallest_shift(attempt: Callable[[float], bool], first: float) -> float:
    """The first of 0, `first`, 2·`first`, 4·`first`, … with which a factorisation succeeds."""
    shift = 0.0
    while not attempt(shift):
        shift = max(2 * shift, first)
        if shift > 1e30:
            raise InputError("the matrix cannot be factorised: its diagonal is negligible beside the rest")
    return shift
