"""Cut a matrix's graph into pieces, at the entries that are weak or that join different units."""

from functools import cached_property

import numpy as np

from parcg.arrays import EPSILON, Indices, Vector, index_type
from parcg.kernels import components
from parcg.kernels.vectors import add_at
from parcg.matrix.blocks import SymmetricBlock
from parcg.matrix.coupling import Coupling
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.groups import Groups, connected
from parcg.parallel.layout import Layout

_ROUNDING = 16 * EPSILON  # of the diagonal, in a row that sums to zero
_FEW_LINKS = 10_000  # between the ranks' parts. So many are gathered even by a rank with fewer rows


class Pieces:
    """Sets of rows. A rank knows a piece by its parts, which the `labels` of its rows number.

    Results have an entry for each part, which holds for its whole piece. All methods are collective.
    """

    def __init__(self, labels: Indices, groups: Groups) -> None:
        self.labels, self._groups = labels, groups
        self.names = groups.names

    @classmethod
    def of_single_rows(cls, rows: Layout) -> "Pieces":
        labels = np.arange(rows.count, dtype=index_type(rows.count))
        return cls(labels, Groups(rows, np.arange(rows.start, rows.stop)))

    def largest(self, *vectors: Vector) -> Vector:
        """The largest magnitudes, as a row for each vector."""
        largest = np.zeros((len(vectors), len(self.names)))
        for v, out in zip(vectors, largest, strict=True):
            components.largest_by_label(self.labels, v, out)
        return self._groups.combined(np.maximum, np.ascontiguousarray(largest.T)).T

    def sums(self, v: Vector) -> Vector:
        add_at(sums := np.zeros(len(self.names)), self.labels, v)
        return self._groups.combined(np.add, sums)

    @cached_property
    def sizes(self) -> Vector:
        """The numbers of rows."""
        return self.sums(np.ones(len(self.labels)))


class Graph:
    """A square matrix's entries, each beside its mirror image. Collective."""

    def __init__(self, A: ParMatrix) -> None:
        assert A.diagonal is not None
        self._A, count, block, outer = A, A.rows.count, A.diagonal_block, A.offdiagonal_block
        self._is_half = isinstance(block, SymmetricBlock)
        self._index = index_type(count + len(A.halo.ghosts))
        with A.rows.mpi.together(), np.errstate(all="ignore"):
            inverses = np.where(A.diagonal == 0, 0.0, 1 / A.diagonal)
            if isinstance(block, SymmetricBlock):
                inner = block.triangle.to_csr()
                mirrors = inner.values.conj()
            else:
                inner, mirrors = block.rows, np.zeros_like(block.rows.values)
                components.take_mirrors(inner[:], inner.indptr.copy(), mirrors)
        self._blocks = [
            (np.arange(count, dtype=self._index), *inner),
            (A.boundary, outer.indptr, outer.indices + self._index(count), outer.values),
        ]
        self._mirrors = [mirrors, outer.values.conj()]
        if A.asymmetry is not None:
            i, j = A.boundary[outer.row_numbers()], A.halo.ghosts[outer.indices]
            coupling = Coupling(i, j, A.rows)
            coupling.halo = A.halo
            self._mirrors[1] = coupling.mirrors(outer.values)
        self._inverses = A.halo.extended(inverses)

    def pieces(self, least: float = 0.0, fields: Indices | None = None) -> Pieces:
        """The components within `fields`, by the strong entries or by those of at least `least`."""
        A = self._A
        labels = np.arange(len(self._inverses), dtype=self._index)
        fields = np.zeros(len(labels), np.intp) if fields is None else A.halo.extended(fields)
        for block, mirrors in zip(self._blocks, self._mirrors, strict=True):
            components.join(block, mirrors, self._inverses, fields, least, labels)
        components.number_components(labels)
        most = max(_FEW_LINKS, A.rows.size // A.rows.mpi.size)
        return Pieces(labels[: A.rows.count], connected(A.rows, A.halo, labels, most))

    def holds(self, pieces: Pieces) -> Vector:
        """How firmly each piece is held: by its joins to others, or by what its diagonal has to spare."""
        A = self._A
        assert A.diagonal is not None
        names, sums = A.halo.extended(pieces.names[pieces.labels]), np.zeros((2, A.rows.count))
        for block, mirrors, is_half in zip(self._blocks, self._mirrors, (self._is_half, False), strict=True):
            components.add_joins(block, mirrors, self._inverses, names, is_half, sums)
        diagonal = abs(A.diagonal)
        return pieces.sums(np.maximum(np.maximum(sums[1], diagonal - sums[0]) - _ROUNDING * diagonal, 0.0))


def may_have_weak_entries(A: ParMatrix) -> bool:
    """False if even the least entry is strong beside the largest diagonal."""
    return A.summary.least_entry < components.WEAK * A.summary.largest_diagonal
