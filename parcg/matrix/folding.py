"""Fold a square block into its diagonal, its lower triangle, and the places where the upper one differs."""

from typing import NamedTuple

import numpy as np

from parcg.arrays import Indices, Vector, aligned, index_type
from parcg.kernels.formats import intake, refill
from parcg.matrix.csr import Csr
from parcg.matrix.intake import Rows
from parcg.matrix.triangles import Triangle, for_products
from parcg.matrix.value_map import FIRST, numbered, refilled, sources_of


class Folded(NamedTuple):
    """`intake.fold` says what the parts hold."""

    lower: Csr | Triangle
    diagonal: Vector
    places: Indices
    pairs: Vector


def fold(rows: Rows) -> Folded:
    n, room = rows.count, rows.entries - rows.outside + 1
    lower, diagonal = Csr.empty(n, n, room, rows.dtype), aligned(n, rows.dtype)
    places, pairs = np.empty((room, 2), index_type(n)), np.empty((room, 2), rows.dtype)
    cursors = np.empty(n, index_type(rows.entries))
    listed = intake.fold(rows.arrays, rows.first, cursors, lower[:], diagonal, places, pairs)
    for array in (places, pairs):
        array.resize((listed, 2), refcheck=False)
    return Folded(lower.trimmed(), diagonal, places, pairs)


class FoldingMap:
    """`fold` and the change to the stored format in one pass, for any values in the pattern of `rows`."""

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
        self._above, alone = mirrors[self._below], (above < FIRST) | (below < FIRST)
        self._alone = places[alone], above[alone], below[alone]
        self._room = len(places)

    def fold(self, rows: Rows) -> Folded:
        (_, indices, values), (alone, above, below) = rows.arrays, self._alone
        places, pairs = np.empty((self._room, 2), alone.dtype), np.empty((self._room, 2), self.dtype)
        places[: len(alone)] = alone
        pairs[: len(alone)] = np.column_stack([refilled(values, above), refilled(values, below).conj()])
        lower, sources = aligned(len(self._below), self.dtype), (self._below, self._above)
        listed = refill.refold((indices, values), rows.first, sources, lower, (places, pairs), len(alone))
        for array in (places, pairs):
            array.resize((listed, 2), refcheck=False)
        return Folded(self._triangle.with_values(lower), refilled(values, self._diagonal), places, pairs)
