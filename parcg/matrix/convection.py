"""A cheap test of whether convection dominates a matrix, so that multigrid would fail on it."""

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.blocks import GeneralBlock
from parcg.matrix.par_matrix import ParMatrix

_SAMPLED_ROWS = 2000  # on each rank
_CONVECTIVE = 0.15  # of one-way coupling. Multigrid does well up to 0.11, and is slow or fails from 0.2


def is_convective(A: ParMatrix, among: Vector | None = None) -> bool:
    """`among` is a mask of the unknowns to look at, if not all. Collective."""
    return A.asymmetry is not None and one_way_share(A, among) > _CONVECTIVE


def one_way_share(A: ParMatrix, among: Vector | None = None) -> float:
    """The share of the coupling between unknowns that is not returned, from a sample of rows. Collective.

    With each row over its diagonal entry, it is 1 − Σ√(aᵢⱼaⱼᵢ)/Σ|aᵢⱼ| off the diagonal, where a negative
    product counts as zero. That is near 0 for diffusion, and 1 for pure convection by upwind or central
    differences. It hardly depends on how the rows are scaled.
    """
    mpi = A.rows.mpi
    with A.allocating():
        share = _local_share(A, among)
    total, count = mpi.sums(share * A.entries, A.entries)
    return total / count if count else 0.0


def _local_share(A: ParMatrix, among: Vector | None) -> float:
    if not isinstance(A.diagonal_block, GeneralBlock) or A.diagonal is None:
        return 0.0
    n, diagonal = A.rows.count, A.diagonal
    block = A.diagonal_block.rows.scipy(n)
    rows = np.random.default_rng(0).choice(n, min(n, _SAMPLED_ROWS), replace=False)
    sample = block[rows].tocoo()
    i, j = rows[sample.row], sample.col
    kept = (i != j) & (sample.data != 0) & (diagonal[i] != 0) & (diagonal[j] != 0)
    if among is not None:
        kept &= among[i] & among[j]
    if not kept.any():
        return 0.0
    i, j = i[kept], j[kept]
    there = sample.data[kept] / diagonal[i]
    back = block[j, i] / diagonal[j]
    returned = np.sqrt(np.maximum((there * back).real, 0.0))
    # A symmetric matrix whose diagonal varies returns all its coupling too, which only this scaling shows.
    symmetrically = abs(sample.data[kept]) / np.sqrt(abs(diagonal[i])) / np.sqrt(abs(diagonal[j]))
    return max(1 - float(returned.sum() / min(abs(there).sum(), symmetrically.sum())), 0.0)
