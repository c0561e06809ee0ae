"""Copy new values into a square block that is not Hermitian, and check only that it still is not."""

from functools import cached_property

import numpy as np

from parcg.arrays import REAL, Vector, aligned_copy
from parcg.matrix.blocks import GeneralBlock
from parcg.matrix.csr import Csr
from parcg.matrix.intake import Rows
from parcg.matrix.summary import NOISE
from parcg.matrix.symmetry import TOLERANCE, Pair, worst_entry
from parcg.matrix.triangles import product_tiles
from parcg.matrix.value_map import numbered, refilled, sources_of


class GeneralMap:
    """Index maps from a rank's rows to the block's values, its diagonal and its tiles."""

    def __init__(self, rows: Rows) -> None:
        block = rows.with_values(numbered(rows.entries, REAL)).inside()
        sources, i = sources_of(block.values), block.row_numbers()
        self._pattern, self._inside = block[:2], sources if rows.outside else None
        self._diagonal = np.zeros(rows.count, sources.dtype)
        self._diagonal[i[i == block.indices]] = sources[i == block.indices]

    def block(self, rows: Rows, pair: Pair) -> tuple[GeneralBlock, Vector, Pair] | None:
        """The block, its diagonal, and the pair's new values. None, if that pair now looks Hermitian."""
        given = rows.arrays[2][: rows.entries]
        block = Csr(
            *self._pattern, aligned_copy(given) if self._inside is None else refilled(given, self._inside)
        )
        diagonal = refilled(given, self._diagonal)
        i, j = pair.i - rows.first, pair.j - rows.first
        (value, largest), (mirror, mirrors_largest) = _entry(rows, i, pair.j), _entry(rows, j, pair.i)
        scale = max(
            np.sqrt(abs(diagonal[i])) * np.sqrt(abs(diagonal[j])),
            max(largest, mirrors_largest) * NOISE / TOLERANCE,
        )
        pair = worst_entry(np.array([pair.i]), np.array([pair.j]), value, mirror, np.array(scale))
        return (GeneralBlock(block, self._tiled), diagonal, pair) if pair.defect > TOLERANCE else None

    @cached_property
    def _tile_map(self) -> tuple[Vector, ...] | None:
        tiles = product_tiles(Csr(*self._pattern, numbered(len(self._pattern[1]), REAL)))
        return None if tiles is None else (*tiles[:2], sources_of(tiles[2]))

    def _tiled(self, block: Csr) -> tuple[Vector, ...] | None:
        if block.values.dtype != REAL or self._tile_map is None:
            return None
        return *self._tile_map[:2], refilled(block.values, self._tile_map[2])


def _entry(rows: Rows, row: int, column: int) -> tuple[Vector, float]:
    """The entry, in an array of length one, and the largest magnitude in its row."""
    indptr, indices, values = rows.arrays
    entries = slice(indptr[row], indptr[row + 1])
    return values[entries][indices[entries] == column].sum(keepdims=True), abs(values[entries]).max(
        initial=0.0
    )
