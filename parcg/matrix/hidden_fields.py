"""Find fields that the user has not declared, and whose values are too small to show in a norm.

An unknown can be far smaller than its neighbour only if they are joined weakly, or in different units. So
the matrix is cut at such entries, and the pieces are grouped by the size of the solution on them. A solution
that merely decays stays in one piece.
"""

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector
from parcg.matrix.blocks import SymmetricBlock
from parcg.matrix.par_matrix import ParMatrix

_COMPARABLE = 1e5  # an entry joins two unknowns if it is within this factor of both their diagonal entries
_DIGITS_PER_FIELD = 3  # pieces whose sizes agree this well make one field
_MOST_DIGITS = 42  # no choice of units makes a field smaller than this beside another


class Pieces:
    """The connected components of a matrix's graph, found at first need. All methods are collective."""

    _labels: Indices | None = None
    _is_one_piece = False

    def fields(self, A: ParMatrix, sizes: Vector) -> Indices | None:
        """A number for each row, from the largest of the `sizes` in its piece. None, if all are alike."""
        if self._labels is None and not self._is_one_piece:
            self._find(A)
        if self._is_one_piece:
            return None
        largest = A.rows.mpi.max(float(sizes.max(initial=0.0)))
        with np.errstate(all="ignore"):
            digits = np.log10(largest / self._largest_in_piece(A, sizes))
        is_hidden = self._is_joined & (digits < _MOST_DIGITS)
        fields = (np.where(is_hidden, digits, 0) // _DIGITS_PER_FIELD).astype(np.intp)
        return fields if A.rows.mpi.any(fields.any()) else None

    def _find(self, A: ParMatrix) -> None:
        from scipy.sparse.csgraph import connected_components  # slow to import

        assert A.diagonal is not None
        diagonal, count, block = A.halo.extended(abs(A.diagonal)), A.rows.count, A.diagonal_block
        with A.rows.mpi.together():
            inner = block.triangle.to_csr() if isinstance(block, SymmetricBlock) else block.rows
            inner = inner.select(
                _joins(
                    inner.values,
                    np.repeat(diagonal[:count], np.diff(inner.indptr).astype(np.intp)),
                    diagonal[inner.indices],
                )
            )
            graph: sp.csr_array = inner._replace(values=np.ones(len(inner.values))).scipy(count)
            labels = connected_components(graph, directed=False)[1] if count else np.empty(0, np.intp)
            outer = A.offdiagonal_block
            rows, ghosts = A.boundary[outer.row_numbers()], outer.indices
            joins = _joins(outer.values, diagonal[rows], diagonal[count + ghosts])
            self._rows, self._ghosts = rows[joins], count + ghosts[joins]
            # An unknown on its own, such as a Dirichlet row or a multiplier, makes no field.
            self._is_joined = np.bincount(labels)[labels] > 1
            self._is_joined[self._rows] = True
        self._labels = labels
        numbers = self._largest_in_piece(A, A.rows.start + np.arange(count, dtype=float))[self._is_joined]
        ends = A.rows.mpi.max_array(np.array([numbers.max(initial=-np.inf), -numbers.min(initial=np.inf)]))
        if ends[0] <= -ends[1]:
            vars(self).clear()
            self._is_one_piece = True

    def _largest_in_piece(self, A: ParMatrix, values: Vector) -> Vector:
        """Each round passes the largest value on to the neighbouring ranks."""
        assert self._labels is not None
        labels, largest = self._labels, np.zeros(len(values))
        np.maximum.at(largest, labels, values)
        while True:
            before = largest.copy()
            np.maximum.at(largest, labels[self._rows], A.halo.extended(largest[labels])[self._ghosts])
            if not A.rows.mpi.any((largest > before).any()):
                return largest[labels]


def _joins(entries: Vector, row_diagonals: Vector, column_diagonals: Vector) -> Vector:
    sizes = abs(entries)
    is_large_enough = sizes > np.maximum(row_diagonals, column_diagonals) / _COMPARABLE
    return is_large_enough & (sizes / _COMPARABLE < np.minimum(row_diagonals, column_diagonals))
