"""The structure of the off-diagonal block: its pattern, its halo, and the check of its symmetry."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from parcg.arrays import Indices, Vector, distinct, index_type, stable_order
from parcg.matrix.csr import Csr
from parcg.matrix.symmetry import TOLERANCE, Pair, worst_entry
from parcg.parallel.exchange import Redistribution, exchange_all
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout


class Coupling:
    """Built from the entries' sorted local rows i and global columns j. `halo` is reused if it still fits."""

    def __init__(self, i: Indices, j: Indices, rows: Layout, columns: Layout, halo: Scatter | None) -> None:
        with rows.mpi.together():
            ghosts, ghost_index = distinct(j)
            row_starts = np.flatnonzero(np.diff(i, prepend=-1))
            self.boundary = i[row_starts].astype(index_type(rows.count))
            indptr = np.append(row_starts, len(i)).astype(index_type(len(i)))
            self._pattern = indptr, ghost_index.astype(index_type(len(ghosts)))
        self._i = i
        self._j = j
        self._ghost_index = ghost_index
        self._rows = rows
        is_new = halo is None or rows.mpi.any(not np.array_equal(halo.ghosts, ghosts))
        self.halo = Scatter(columns, ghosts) if halo is None or is_new else halo

    def block(self, values: Vector) -> Csr:
        """The off-diagonal block with these values: a row for each of `boundary`, and a column per ghost."""
        return Csr(*self._pattern, values)

    @cached_property
    def _transpose_plan(self) -> tuple[Indices, Redistribution, Indices, Indices]:
        """How to fetch each entry's mirror image, A[j, i], from the rank that owns it.

        Returns the order in which the entries are sent, the redistribution that sends them, and the matches:
        the positions of local entries, and those of their mirror images among the entries received.
        """
        i = self._i
        ghost_index = self._ghost_index
        ghosts = self.halo.ghosts
        start = self._rows.start
        order = stable_order(ghost_index, len(ghosts))
        lengths = np.bincount(ghost_index, minlength=len(ghosts))
        plan = self.halo.redistribution.expanded(lengths, self.halo.redistribution.exchange(lengths))
        their_i, their_j = exchange_all((plan, i[order] + start, None), (plan, self._j[order], None))
        if not len(i):
            return order, plan, order, order
        senders, place = distinct(their_i)
        their_ghost = np.minimum(np.searchsorted(ghosts, senders), len(ghosts) - 1)[place]
        # Match by a key that combines the local row and the ghost column.
        mine = i * len(ghosts) + ghost_index
        theirs = (their_j - start) * len(ghosts) + their_ghost
        at = np.minimum(np.searchsorted(mine, theirs), len(mine) - 1)
        found = np.flatnonzero((ghosts[their_ghost] == their_i) & (mine[at] == theirs))
        return order, plan, at[found], found

    def worst_pair(self, diagonal: Vector, values: Vector, floors: Callable[[], Vector]) -> Pair:
        """The least Hermitian pair with an entry in this block. `floors()` is `noise_floor`. Collective."""
        i = self._i
        ghost_index = self._ghost_index
        halo = self.halo
        order, plan, mine, theirs = self._transpose_plan
        back = halo.redistribution.reversed()
        arrived, ghost_diagonal = exchange_all(
            (plan, values[order], None), (back, diagonal[halo.shared], None)
        )
        ghost_roots = np.sqrt(abs(ghost_diagonal))
        mirrors = np.zeros_like(values)
        mirrors[mine] = arrived[theirs]
        k = np.flatnonzero(values != mirrors.conj())
        i = i[k]
        ghost_index = ghost_index[k]
        entries = i + self._rows.start, self._j[k], values[k], mirrors[k]
        scale = np.sqrt(abs(diagonal[i])) * ghost_roots[ghost_index]
        worst = worst_entry(*entries, scale)
        if not self._rows.mpi.any(worst.defect > TOLERANCE):
            return worst
        # Measure again, ignoring differences that are only rounding error in both rows.
        row_floors = floors()
        pair_floors = np.minimum(row_floors[i], halo.fetch_rows(row_floors)[ghost_index])
        return worst_entry(*entries, np.maximum(scale, pair_floors))
