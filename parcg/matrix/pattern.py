"""The sparsity pattern that a matrix shares with its updates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from parcg.arrays import REAL, Arrays
from parcg.errors import InputError
from parcg.matrix.coupling import Coupling
from parcg.matrix.csr import from_entries
from parcg.matrix.folding import Folded, FoldingMap
from parcg.matrix.intake import Rows
from parcg.matrix.value_map import numbered, read_only, refilled, sources_of


class Pattern:
    """One rank's. It is only a checksum until the first update, so a matrix that has none pays nothing."""

    def __init__(self, rows: Rows) -> None:
        self._summary = rows.entries, rows.checksum
        self._first, self._stop = rows.first, rows.stop
        self._kept: Rows | None = None
        self._map: FoldingMap | None = None
        self._outside: Arrays | None = None
        self.coupling: Coupling | None = None

    def fitted(self, new: sp.csr_array, old: Callable[[], sp.csr_array], first_row: int) -> Rows:
        """The new values in this pattern. `old` copies the rows as they are."""
        kept = self._kept
        if kept is not None and all(map(np.array_equal, (new.indptr, new.indices), kept.arrays[:2])):
            return kept.with_values(new.data)
        rows = Rows.of(new, self._first, self._stop)
        if (rows.entries, rows.checksum) != self._summary:
            rows = Rows.of(_spread(rows, old(), first_row), self._first, self._stop)
        indptr, indices = (read_only(each.copy()) for each in rows.arrays[:2])
        if kept is not None and not all(map(np.array_equal, (indptr, indices), kept.arrays[:2])):
            return self.fitted(_spread(rows, old(), first_row), old, first_row)  # the checksums met by chance
        self._kept = replace(rows, arrays=(indptr, indices, np.empty(0)))
        return rows

    def outside_entries(self, rows: Rows) -> Arrays:
        """As `Rows.outside_entries`, for rows that have been `fitted`."""
        if self._outside is None:
            i, j, numbers = rows.with_values(numbered(rows.entries, REAL)).outside_entries()
            self._outside = i, j, sources_of(numbers)
        return *self._outside[:2], refilled(rows.arrays[2], self._outside[2])

    def fold(self, rows: Rows) -> Folded:
        """For rows that have been `fitted`."""
        if self._map is None or self._map.dtype != rows.dtype:
            self._map = FoldingMap(rows)
        return self._map.fold(rows)


def _spread(rows: Rows, old: sp.csr_array, first_row: int) -> sp.csr_array:
    """With a zero wherever only `old` has an entry."""
    new = sp.csr_array(rows.arrays[::-1], shape=old.shape).tocoo()
    old.data = np.ones(old.nnz)
    given = new.data != 0
    i, j, values = new.row[given], new.col[given], new.data[given]
    if len(i) and not (known := np.ravel(old[i, j])).all():
        k = int(np.argmin(known))
        raise InputError(
            f"A[{first_row + int(i[k])}, {j[k]}] is not in the matrix's pattern: make a new Matrix instead"
        )
    kept = old.tocoo()
    i, j = np.concatenate([i, kept.row]), np.concatenate([j, kept.col])
    return from_entries(i, j, np.concatenate([values, np.zeros(old.nnz)]), old.shape)
