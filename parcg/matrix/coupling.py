"""The entries that lie in other ranks' columns, and all that follows from their pattern alone."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from parcg.arrays import Indices, Vector, distinct, index_type, stable_order
from parcg.matrix.csr import Csr
from parcg.matrix.symmetry import TOLERANCE, Pair, worst_entry
from parcg.parallel.exchange import Redistribution
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout


class Coupling:
    """For entries in the local rows i, ascending, and the global columns j. An earlier `halo` may serve."""

    def __init__(self, i: Indices, j: Indices, rows: Layout, columns: Layout, halo: Scatter | None) -> None:
        with rows.mpi.together():
            (ghosts, ghost), firsts = distinct(j), np.flatnonzero(np.diff(i, prepend=-1))
            self.boundary = i[firsts].astype(index_type(rows.count))
            indptr = np.append(firsts, len(i)).astype(index_type(len(i)))
            self._pattern = indptr, ghost.astype(index_type(len(ghosts)))
        self._i, self._j, self._ghost, self._rows = i, j, ghost, rows
        is_new = halo is None or rows.mpi.any(not np.array_equal(halo.ghosts, ghosts))
        self.halo = Scatter(columns, ghosts) if halo is None or is_new else halo

    def block(self, values: Vector) -> Csr:
        """With a row for each of `boundary`, and a column for each ghost."""
        return Csr(*self._pattern, values)

    @cached_property
    def _mirroring(self) -> tuple[Indices, Redistribution, Indices, Indices]:
        """The order in which entries go to their columns' owners, the plan, and which mirror which there."""
        i, ghost, ghosts, start = self._i, self._ghost, self.halo.ghosts, self._rows.start
        order, lengths = stable_order(ghost, len(ghosts)), np.bincount(ghost, minlength=len(ghosts))
        plan = self.halo.redistribution.expanded(lengths, self.halo.redistribution.exchange(lengths))
        their_i, their_j = plan.forward(i[order] + start), plan.forward(self._j[order])
        if not len(i):
            return order, plan, order, order
        senders, place = distinct(their_i)
        their_ghost = np.minimum(np.searchsorted(ghosts, senders), len(ghosts) - 1)[place]
        mine, theirs = i * len(ghosts) + ghost, (their_j - start) * len(ghosts) + their_ghost
        at = np.minimum(np.searchsorted(mine, theirs), len(mine) - 1)
        found = np.flatnonzero((ghosts[their_ghost] == their_i) & (mine[at] == theirs))
        return order, plan, at[found], found

    def worst_pair(self, diagonal: Vector, values: Vector, floors: Callable[[], Vector]) -> Pair:
        """The least Hermitian one that includes one of these entries."""
        i, ghost, halo, (order, plan, mine, theirs) = self._i, self._ghost, self.halo, self._mirroring
        ghost_roots, mirrors = np.sqrt(abs(halo.fetch(diagonal))), np.zeros_like(values)
        mirrors[mine] = plan.exchange(values[order])[theirs]
        k = np.flatnonzero(values != mirrors.conj())
        i, ghost = i[k], ghost[k]
        entries = i + self._rows.start, self._j[k], values[k], mirrors[k]
        worst = worst_entry(*entries, scale := np.sqrt(abs(diagonal[i])) * ghost_roots[ghost])
        if not self._rows.mpi.any(worst.defect > TOLERANCE):
            return worst
        own = floors()
        return worst_entry(*entries, np.maximum(scale, np.minimum(own[i], halo.fetch_rows(own)[ghost])))
