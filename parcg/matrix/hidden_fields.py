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
_OUTWEIGHED = 100.0  # a row whose entries sum to this many times its diagonal couples to other units
_ONE_SIDED = 1e-10  # a share of a row's terms that is well above rounding
_DIGITS_PER_FIELD = 3  # pieces whose sizes agree this well make one field
_MOST_DIGITS = 42  # no choice of units makes a field smaller than this beside another


def rows_with_a_source(A: ParMatrix, x: Vector, b: Vector, terms: Vector) -> Vector:
    """The rows that b drives, or another field may. `terms` is |A||x| + |b|. Collective.

    Within one field, a weak coupling is symmetric and smaller than the diagonal, as across a thin layer.
    """
    assert A.diagonal is not None
    outweighed = A.multiply_magnitudes(np.ones(len(x))) > _OUTWEIGHED * abs(A.diagonal)
    if A.rows.mpi.any(outweighed.any()):
        return np.ones(len(x), bool)
    forward, backward = np.empty_like(x), np.empty_like(x)
    A.multiply(x, forward, exactly=True)
    A.multiply_adjoint(x, backward, exactly=True)
    return (b != 0) | (abs(forward - backward) > _ONE_SIDED * terms)


class Pieces:
    """The connected components of a matrix's graph, found at first need. All methods are collective."""

    _labels: Indices | None = None
    is_one_piece = False
    """Whether a search has shown that there is nothing to find."""

    def fields(self, A: ParMatrix, sizes: Vector, has_source: Vector) -> Indices | None:
        """A number for each row, from the largest of the `sizes` in its piece. None, if all are alike.

        A small piece in which no row has a source has merely decayed.
        """
        mpi = A.rows.mpi
        largest = mpi.max(float(sizes.max(initial=0.0)))
        if not mpi.any((has_source & (sizes < largest / 10**_DIGITS_PER_FIELD)).any()):
            return None
        if self._labels is None:
            self._find(A)
        if self.is_one_piece:
            return None
        with np.errstate(all="ignore"):
            digits = np.log10(largest / self._largest_in_piece(A, sizes))
        is_hidden = self._is_joined & (digits < _MOST_DIGITS) & (self._largest_in_piece(A, has_source) > 0)
        fields = (np.where(is_hidden, digits, 0) // _DIGITS_PER_FIELD).astype(np.intp)
        return fields if mpi.any(fields.any()) else None

    def _largest_in_piece(self, A: ParMatrix, values: Vector) -> Vector:
        assert self._labels is not None
        by_label = np.zeros(len(values))
        np.maximum.at(by_label, self._labels, values.astype(float))
        return self._spread(A, by_label)

    def _find(self, A: ParMatrix) -> None:
        assert A.diagonal is not None
        diagonal, count, block = A.halo.extended(abs(A.diagonal)), A.rows.count, A.diagonal_block
        with A.rows.mpi.together():
            inner = block.triangle.to_csr() if isinstance(block, SymmetricBlock) else block.rows
            labels = np.empty(count, np.int64)
            label_components(*inner, diagonal, _COMPARABLE, labels)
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
            self.is_one_piece, self._labels = True, None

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
