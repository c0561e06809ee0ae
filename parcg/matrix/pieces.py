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

LARGE = 1 / 16
"""A piece with more than this share of the rows is a field."""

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
    def on_each_rank(cls, labels: Indices, rows: Layout) -> "Pieces":
        """Those that lie within ranks. `labels` count from 0 without gaps. They need no communication."""
        return cls(
            labels,
            Groups(rows, rows.start + np.arange(labels.max() + 1 if len(labels) else 0, dtype=np.int64)),
        )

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
    """A square matrix's entries, each beside its mirror image. All but `forest` is collective."""

    def __init__(self, A: ParMatrix) -> None:
        assert A.diagonal is not None
        self._A, self._index = A, index_type(A.rows.count + len(A.halo.ghosts))
        with np.errstate(all="ignore"):
            self._own_inverses = np.divide(
                1, A.diagonal, out=np.zeros_like(A.diagonal), where=A.diagonal != 0
            )

    @cached_property
    def _inner(self) -> tuple[components.Block, Vector]:
        block = self._A.diagonal_block
        if isinstance(block, SymmetricBlock):
            inner = block.triangle.to_csr()
            mirrors = inner.values.conj()
        else:
            inner, mirrors = block.rows, np.zeros_like(block.rows.values)
            components.take_mirrors(inner[:], inner.indptr.copy(), mirrors)
        return (np.arange(self._A.rows.count, dtype=self._index), *inner), mirrors

    @cached_property
    def _outer(self) -> tuple[components.Block, Vector]:
        A, outer = self._A, self._A.offdiagonal_block
        mirrors = outer.values.conj()
        if A.asymmetry is not None:
            coupling = Coupling(A.boundary[outer.row_numbers()], A.halo.ghosts[outer.indices], A.rows)
            coupling.halo = A.halo
            mirrors = coupling.mirrors(outer.values)
        return (A.boundary, outer.indptr, outer.indices + self._index(A.rows.count), outer.values), mirrors

    @cached_property
    def _inverses(self) -> Vector:
        return self._A.halo.extended(self._own_inverses)

    def forest(self, least: float = 0.0, fields: Indices | None = None) -> Indices:
        """A parent for each row, in the union-find of `pieces` on this rank's own entries."""
        parents = np.arange(self._A.rows.count, dtype=self._index)
        fields = np.zeros(len(parents), np.intp) if fields is None else fields
        block = self._A.diagonal_block
        inner = (
            self._inner
            if isinstance(block, SymmetricBlock)
            else ((parents.copy(), *block.rows), block.rows.values[:0])
        )
        components.join(*inner, self._own_inverses, fields, least, parents)
        return parents

    def pieces(self, forest: Indices, least: float = 0.0, fields: Indices | None = None) -> Pieces:
        """The components within `fields`, by the strong entries or by those of at least `least`."""
        A = self._A
        labels = np.append(forest, np.arange(len(forest), len(self._inverses), dtype=self._index))
        fields = np.zeros(len(labels), np.intp) if fields is None else A.halo.extended(fields)
        components.join(*self._outer, self._inverses, fields, least, labels)
        components.number_components(labels)
        most = max(_FEW_LINKS, A.rows.size // A.rows.mpi.size)
        return Pieces(labels[: A.rows.count], connected(A.rows, A.halo, labels, most))

    def holds(self, pieces: Pieces) -> Vector:
        """How firmly each piece is held: by its joins to others, or by what its diagonal has to spare."""
        A = self._A
        assert A.diagonal is not None
        names, sums = A.halo.extended(pieces.names[pieces.labels]), np.zeros((2, A.rows.count))
        is_half = isinstance(A.diagonal_block, SymmetricBlock)
        components.add_joins(*self._inner, self._inverses, names, is_half, sums)
        components.add_joins(*self._outer, self._inverses, names, False, sums)
        diagonal = abs(A.diagonal)
        return pieces.sums(np.maximum(np.maximum(sums[1], diagonal - sums[0]) - _ROUNDING * diagonal, 0.0))


def may_have_weak_entries(A: ParMatrix) -> bool:
    """False if even the least entry is strong beside the largest diagonal."""
    return A.summary.least_entry < components.WEAK * A.summary.largest_diagonal
