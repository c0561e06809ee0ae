"""Find fields that the user has not declared, and whose values are too small to show in a norm.

An unknown can be far smaller than its neighbour only if they are joined weakly, or in different units. So
the matrix is cut at such entries, and the pieces are grouped by the size of the solution on them. A solution
that merely decays stays in one piece.
"""

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.kernels.components import label_components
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
        assert self._labels is not None
        np.maximum.at(by_label := np.zeros(len(sizes)), self._labels, sizes)
        with np.errstate(all="ignore"):
            digits = np.log10(largest / self._spread(A, by_label))
        is_hidden = self._is_joined & (digits < _MOST_DIGITS)
        fields = (np.where(is_hidden, digits, 0) // _DIGITS_PER_FIELD).astype(np.intp)
        return fields if A.rows.mpi.any(fields.any()) else None

    def _find(self, A: ParMatrix) -> None:
        assert A.diagonal is not None
        diagonal, count, block = A.halo.extended(abs(A.diagonal)), A.rows.count, A.diagonal_block
        with A.rows.mpi.together():
            inner = block.triangle.to_csr() if isinstance(block, SymmetricBlock) else block.rows
            label_components(*inner, diagonal, _COMPARABLE, labels := np.empty(count, np.int64))
            outer = A.offdiagonal_block
            rows, ghosts, sizes = A.boundary[outer.row_numbers()], count + outer.indices, abs(outer.values)
            ends = diagonal[rows], diagonal[ghosts]
            joins = (np.maximum(*ends) / _COMPARABLE < sizes) & (sizes / _COMPARABLE < np.minimum(*ends))
            self._rows, self._ghosts = rows[joins], ghosts[joins]
            # An unknown on its own, such as a Dirichlet row or a multiplier, makes no field.
            self._is_joined = labels >= 0
            self._is_joined[self._rows] = True
            alone = np.flatnonzero(labels < 0)
            labels[alone] = alone
        self._labels = labels
        numbers = self._spread(A, np.arange(A.rows.start, A.rows.stop, dtype=float))[self._is_joined]
        extremes = np.array([numbers.max(initial=-np.inf), -numbers.min(initial=np.inf)])
        last, negated_first = A.rows.mpi.max_array(extremes)
        if last <= -negated_first:
            vars(self).clear()
            self._is_one_piece = True

    def _spread(self, A: ParMatrix, by_label: Vector) -> Vector:
        """For each row, the largest value in its whole piece. Each round reaches the neighbouring ranks."""
        labels = self._labels
        assert labels is not None
        shared = labels[self._rows]
        while True:
            by_row = by_label[labels]
            theirs = A.halo.extended(by_row)[self._ghosts]
            if not A.rows.mpi.any((theirs > by_label[shared]).any()):
                return by_row
            np.maximum.at(by_label, shared, theirs)
