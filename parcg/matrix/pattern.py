"""The sparsity pattern that a matrix shares with its updates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from parcg.arrays import REAL, Arrays, Vector
from parcg.errors import InputError
from parcg.matrix.blocks import GeneralBlock
from parcg.matrix.coupling import Coupling
from parcg.matrix.csr import from_entries
from parcg.matrix.folding import Folded, FoldingMap
from parcg.matrix.general_map import GeneralMap
from parcg.matrix.intake import Rows
from parcg.matrix.symmetry import Pair
from parcg.matrix.value_map import numbered, read_only, refilled, sources_of


class Pattern:
    """The pattern of one rank's rows. Until the first update it is only a checksum, which saves memory."""

    def __init__(self, rows: Rows) -> None:
        self._fingerprint = rows.entries, rows.checksum
        self._first, self._stop = rows.first, rows.stop
        self._stored: Rows | None = None
        self._folding_map: FoldingMap | None = None
        self._general_map: GeneralMap | None = None
        self._outside: Arrays | None = None
        self.coupling: Coupling | None = None

    def is_that_of(self, rows: Rows) -> bool:
        return (rows.entries, rows.checksum) == self._fingerprint

    def fitted(self, new: sp.csr_array, old: Callable[[], sp.csr_array], first_row: int) -> Rows:
        """`new`, padded with zeros to this pattern. `old()` returns a copy of the matrix's current rows."""
        stored = self._stored
        if stored is not None and all(map(np.array_equal, (new.indptr, new.indices), stored.arrays[:2])):
            return stored.with_values(new.data)
        rows = Rows.of(new, self._first, self._stop)
        if not self.is_that_of(rows):
            rows = Rows.of(_padded_to(rows, old(), first_row), self._first, self._stop)
        indptr, indices = (read_only(each.copy()) for each in rows.arrays[:2])
        if stored is not None and not all(map(np.array_equal, (indptr, indices), stored.arrays[:2])):
            # Two different patterns had the same checksum.
            return self.fitted(_padded_to(rows, old(), first_row), old, first_row)
        self._stored = replace(rows, arrays=(indptr, indices, np.empty(0)))
        return rows

    def outside_entries(self, rows: Rows) -> Arrays:
        """`Rows.outside_entries` through a cached map. `rows` must come from `fitted`."""
        if self._outside is None:
            i, j, numbers = rows.with_values(numbered(rows.entries, REAL)).outside_entries()
            self._outside = i, j, sources_of(numbers)
        return *self._outside[:2], refilled(rows.arrays[2], self._outside[2])

    def unsymmetric_block(self, rows: Rows, pair: Pair) -> tuple[GeneralBlock, Vector, Pair] | None:
        """What `square_block` gives, if this pair is still unsymmetric. `rows` is from `fitted`."""
        if self._general_map is None:
            self._general_map = GeneralMap(rows)
        return self._general_map.block(rows, pair)

    def fold(self, rows: Rows) -> Folded:
        """`folding.fold` through a cached map. `rows` must come from `fitted`."""
        if self._folding_map is None or self._folding_map.dtype != rows.dtype:
            self._folding_map = FoldingMap(rows)
        return self._folding_map.fold(rows)


def _padded_to(rows: Rows, old: sp.csr_array, first_row: int) -> sp.csr_array:
    """`rows` in the pattern of `old`, padded with zeros. A nonzero outside that pattern is an error."""
    new = sp.csr_array(rows.arrays[::-1], shape=old.shape).tocoo()
    old.data = np.ones(old.nnz)
    nonzero = new.data != 0
    i, j, values = new.row[nonzero], new.col[nonzero], new.data[nonzero]
    in_pattern = np.ravel(old[i, j]) if len(i) else np.empty(0)
    if not in_pattern.all():
        k = int(np.argmin(in_pattern))
        raise InputError(
            f"A[{first_row + int(i[k])}, {j[k]}] is not in the matrix's pattern: make a new Matrix instead"
        )
    pattern = old.tocoo()
    i, j = np.concatenate([i, pattern.row]), np.concatenate([j, pattern.col])
    return from_entries(i, j, np.concatenate([values, np.zeros(old.nnz)]), old.shape)
