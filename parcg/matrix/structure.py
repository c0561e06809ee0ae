"""What a matrix's entries tell of the equation behind it. Each row is judged against its own diagonal."""

from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.blocks import SymmetricBlock
from parcg.matrix.par_matrix import ParMatrix

_HELD = 1e-3  # a row whose other entries sum to less than this share of its diagonal is a boundary condition
_EXACT = 1e-6  # a row sum below this share of the diagonal is the rounding of printed digits
_SMALL = 1e-3  # and one below this comes from a mass term too slight to help an incomplete factorisation
_MASS, _EXCEPTIONS = 0.2, 0.05  # with such row sums, Jacobi leaves a condition number of about ten


class Leaks(NamedTuple):
    """How nearly A maps each unknown's constant vector to zero, over the rows that are not held."""

    are_null: bool
    """Whether it does so in most rows, as a differential operator does."""
    mean: float
    """About the boundary's share of the mesh, and so the inverse of the mesh's depth."""


def _row_sums(A: ParMatrix, m: int, unknown: int) -> Vector:
    assert A.diagonal is not None
    constant = np.zeros(A.rows.count, A.dtype)
    constant[(unknown - A.rows.start) % m :: m] = 1.0
    A.multiply(constant, sums := np.empty_like(constant))
    return abs(sums) / abs(A.diagonal)


def _free_rows(A: ParMatrix) -> Vector:
    assert A.diagonal is not None
    return A.multiply_magnitudes(np.ones(A.rows.count)) > (1 + _HELD) * abs(A.diagonal)


def is_mostly_mass(A: ParMatrix) -> bool:
    """Whether nearly every row sums to a good share of its diagonal, as after a short step. Collective."""
    assert A.diagonal is not None
    A.multiply(np.ones_like(A.diagonal), sums := np.empty_like(A.diagonal))
    return A.rows.mpi.total(int(((sums / A.diagonal).real < _MASS).sum())) < _EXCEPTIONS * A.rows.size


def leaks(A: ParMatrix, m: int) -> Leaks:
    """For nodes of m unknowns, and a diagonal without zeros. Collective."""
    sums = np.max([_row_sums(A, m, unknown) for unknown in range(m)], axis=0)[_free_rows(A)]
    null, total, count = A.rows.mpi.sums((sums <= _SMALL).sum(), sums.sum(), len(sums))
    return Leaks(2 * null > count, total / (count or 1))


def found_block_size(A: ParMatrix) -> int:
    """3 or 2 if the translations of such nodes are null vectors in most rows, and else 1. Collective."""

    def is_null(m: int, unknown: int) -> bool:
        sums = _row_sums(A, m, unknown)[(unknown - A.rows.start) % m :: m]
        # A held row gives one, and a scalar problem nearly so.
        null, free = A.rows.mpi.sums((sums <= _EXACT).sum(), (sums != 1).sum())
        return 2 * null > max(free, A.rows.size / (2 * m))

    return next((m for m in (3, 2) if A.rows.size % m == 0 and all(is_null(m, k) for k in range(m))), 1)


def separator_size(A: ParMatrix) -> float:
    """About how many unknowns cut the mesh in two: the mean front of a breadth-first search. Collective."""
    from scipy.sparse.csgraph import breadth_first_order  # slow to import

    size, block = 0.0, A.diagonal_block
    with A.rows.mpi.together():
        if A.rows.count:
            lower = block.triangle.to_csr() if isinstance(block, SymmetricBlock) else block.rows
            graph = lower._replace(values=np.ones(len(lower.values))).scipy(A.rows.count)
            order, parents = breadth_first_order(graph, int(np.argmax(np.diff(graph.indptr))), directed=False)
            node, fronts = order[-1], 1
            while (node := parents[node]) >= 0:
                fronts += 1
            size = len(order) / fronts
    # A large halo shows that the ranks lie side by side across the front, each with a part of it.
    return A.rows.mpi.max(size * (1 + 2 * min(len(A.halo.ghosts) / (A.rows.count or 1), 1)))
