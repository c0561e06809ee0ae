"""Convert a square block to symmetric storage ("fold" it).

The result is its diagonal, its lower triangle, and a list of the upper entries that differ from their mirror
images.
"""

from typing import NamedTuple

import numpy as np

from parcg.arrays import Indices, Vector, aligned, index_type
from parcg.kernels.formats import intake, refill
from parcg.matrix.csr import Csr
from parcg.matrix.intake import Rows
from parcg.matrix.triangles import Triangle, for_products
from parcg.matrix.value_map import FIRST, numbered, refilled, sources_of


class Folded(NamedTuple):
    """A block in symmetric storage. A missing entry is −0.0, and a stored zero is +0.0."""

    lower: Csr | Triangle
    diagonal: Vector
    places: Indices
    """The row and the column of each upper entry that differs from its mirror image."""
    pairs: Vector
    """For each of `places`, the upper entry and the conjugate of the lower one."""


def fold(rows: Rows) -> Folded:
    n = rows.count
    capacity = rows.entries - rows.outside + 1
    lower = Csr.empty(n, n, capacity, rows.dtype)
    diagonal = aligned(n, rows.dtype)
    places = np.empty((capacity, 2), index_type(n))
    pairs = np.empty((capacity, 2), rows.dtype)
    cursors = np.empty(n, index_type(rows.entries))
    listed = intake.fold(rows.arrays, rows.first, cursors, lower[:], diagonal, (places, pairs))
    for array in (places, pairs):
        array.resize((listed, 2), refcheck=False)
    return Folded(lower.trimmed(), diagonal, places, pairs)


class FoldingMap:
    """Index maps that do `fold` and the format conversion in one pass, for new values in the same pattern."""

    def __init__(self, rows: Rows) -> None:
        self.dtype = rows.dtype
        lower, diagonal, places, pairs = fold(rows.with_values(numbered(rows.entries, rows.dtype)))
        assert isinstance(lower, Csr)
        triangle = for_products(lower)
        self._diagonal = sources_of(diagonal)
        self._below = sources_of(triangle.values).astype(index_type(rows.entries + FIRST), copy=False)
        self._triangle = triangle.with_values(np.empty(0, rows.dtype))
        above, below = sources_of(pairs[:, 0]), sources_of(pairs[:, 1])
        mirrors = np.zeros(rows.entries + FIRST, self._below.dtype)
        mirrors[below] = above
        self._above = mirrors[self._below]
        # An entry is unpaired if its mirror image is not in the pattern.
        unpaired = (above < FIRST) | (below < FIRST)
        self._unpaired = places[unpaired], above[unpaired], below[unpaired]
        self._capacity = len(places)

    def fold(self, rows: Rows) -> Folded:
        _, indices, values = rows.arrays
        unpaired, above, below = self._unpaired
        places = np.empty((self._capacity, 2), unpaired.dtype)
        pairs = np.empty((self._capacity, 2), self.dtype)
        places[: len(unpaired)] = unpaired
        pairs[: len(unpaired)] = np.column_stack([refilled(values, above), refilled(values, below).conj()])
        lower = aligned(len(self._below), self.dtype)
        sources = (self._below, self._above)
        listed = refill.refold((indices, values), rows.first, sources, lower, (places, pairs), len(unpaired))
        for array in (places, pairs):
            array.resize((listed, 2), refcheck=False)
        return Folded(self._triangle.with_values(lower), refilled(values, self._diagonal), places, pairs)
