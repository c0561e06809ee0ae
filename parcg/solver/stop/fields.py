"""The fields of a system, from the pieces of its matrix.

A large piece is a field. Small ones, such as grains or a saddle point's single pressures, are one field
if they are of about one size, their rows look alike, and no wide gap parts the sizes of their sources.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from parcg.arrays import Indices, Vector, index_type
from parcg.kernels.components import number_components
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.pieces import LARGE, Graph, Pieces

_ROW_BITS = 8  # rows look alike if their diagonal and their other entries agree to so many binary digits
_STEPS = 8  # pieces are of one size if it differs by less than one of so many steps to a factor of two
_SOURCE_BITS = 6  # a gap in the sources is at least so many wide
_BINS = 512  # enough for the exponents of a float64 in either case. The last one holds zero


class Structure:
    """The pieces of a matrix, found at first need. An operator's are its single rows. Collective."""

    def __init__(self, A: ParOperator, declared: Indices | None) -> None:
        self.A, self.declared = A, declared

    @cached_property
    def _forest(self) -> Indices:
        if not isinstance(self.A, ParMatrix):
            return np.arange(self.A.rows.count, dtype=index_type(self.A.rows.count))
        with self.A.allocating():
            return Graph(self.A).forest(fields=self.declared)

    @cached_property
    def parts(self) -> Pieces:
        """What each rank can see of the pieces by itself."""
        number_components(labels := self._forest.copy())
        return Pieces.on_each_rank(labels, self.A.rows)

    @cached_property
    def pieces(self) -> Pieces:
        if isinstance(self.A, ParMatrix):
            return Graph(self.A).pieces(self._forest, fields=self.declared)
        return self.parts

    @cached_property
    def small(self) -> Indices | None:
        """The parts of the small pieces, or None if no rank has any."""
        small = np.flatnonzero(self.pieces.sizes <= LARGE * self.A.rows.size)
        return small if self.A.rows.mpi.any(len(small)) else None

    @cached_property
    def kinds(self) -> Indices:
        """A number for each of those, which is the same if they look alike."""
        A, zeros = self.A, np.zeros(self.A.rows.count)
        diagonal = zeros if A.diagonal is None else abs(A.diagonal)
        others = A.multiply_magnitudes(np.ones(A.rows.count))
        if isinstance(A, ParMatrix):
            others -= diagonal
        elif A.diagonal is not None:
            others[diagonal > 0] = 0.0  # an estimate would only blur the diagonal
        declared = zeros if self.declared is None else self.declared.astype(float)
        field, diagonal, others = self.pieces.largest(declared, diagonal, others)[:, self.small]
        kinds = field.astype(np.int64) * _BINS + _bins(diagonal, _ROW_BITS)
        kinds = kinds * _BINS + _bins(others, _ROW_BITS)
        return kinds * _BINS + (_STEPS * np.log2(self.pieces.sizes[self.small])).astype(np.int64)


class Fields:
    """Like `Pieces`, for whole fields. `sources` gives what drives each row, in x's units. Collective."""

    def __init__(self, structure: Structure, sources: Callable[[], Vector]) -> None:
        self._pieces, self._small, self._mpi = structure.pieces, structure.small, structure.A.rows.mpi
        self.labels = self._pieces.labels
        if self._small is None:
            return
        keys = structure.kinds * _BINS + _bins(self._pieces.largest(sources())[0, self._small], _SOURCE_BITS)
        in_use = self._mpi.union(np.unique(keys))
        kinds, bins = np.divmod(in_use, _BINS)
        is_new_kind, has_no_source = np.diff(kinds, prepend=-1) > 0, bins == _BINS - 1
        is_first = is_new_kind | (np.diff(bins, prepend=-1) > 1)
        numbers = np.cumsum(is_first) - 1
        self._count, self._numbers = is_first.sum(), numbers[in_use.searchsorted(keys)]
        # Pieces with no source are the decayed part of the strongest of their kind, which comes just before.
        self._tails = numbers[has_no_source & ~is_new_kind]

    def largest(self, *vectors: Vector) -> Vector:
        largest = self._pieces.largest(*vectors)
        if self._small is not None:
            pooled = np.zeros((len(vectors), self._count))
            for values, out in zip(largest, pooled, strict=True):
                np.maximum.at(out, self._numbers, values[self._small])
            pooled = self._mpi.max_array(pooled)
            pooled[:, self._tails] = np.maximum(pooled[:, self._tails], pooled[:, self._tails - 1])
            largest[:, self._small] = pooled[:, self._numbers]
        return largest


def _bins(sizes: Vector, bits: int) -> Indices:
    return np.where(sizes > 0, (np.frexp(sizes)[1].astype(np.int64) + 1075 + bits // 2) // bits, _BINS - 1)
