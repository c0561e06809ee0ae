"""The structure of the off-diagonal block: its pattern, its halo, and the check of its symmetry."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from parcg.arrays import Indices, Vector, distinct, index_type
from parcg.kernels.formats import intake, patterns
from parcg.matrix.csr import Csr, transposed_pattern
from parcg.matrix.symmetry import TOLERANCE, Pair
from parcg.parallel.exchange import Redistribution
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout


class Coupling:
    """Built from the entries' sorted local rows i and global columns j."""

    def __init__(self, i: Indices, j: Indices, rows: Layout) -> None:
        ghosts, ghost_index = distinct(j)
        row_starts = np.flatnonzero(np.append(len(i) > 0, i[1:] != i[:-1]))
        self.boundary = i[row_starts].astype(index_type(rows.count))
        indptr = np.append(row_starts, len(i)).astype(index_type(len(i)))
        self._pattern = indptr, ghost_index.astype(index_type(len(ghosts)))
        self._ghosts = ghosts
        self._rows = rows

    def connect(self, columns: Layout, halo: Scatter | None) -> None:
        """Make the halo, or take an earlier one if it still fits. Collective."""
        is_new = halo is None or columns.mpi.any(not np.array_equal(halo.ghosts, self._ghosts))
        self.halo = Scatter(columns, self._ghosts) if halo is None or is_new else halo

    def block(self, values: Vector) -> Csr:
        """The off-diagonal block with these values: a row for each of `boundary`, and a column per ghost."""
        return Csr(*self._pattern, values)

    @cached_property
    def _transpose_plan(self) -> tuple[Indices, Redistribution, Indices]:
        """How to fetch each entry's mirror image, A[j, i], from the rank that owns it.

        Returns the order in which the entries are sent, the redistribution that sends them, and for each
        entry the position of its mirror image among those received, or the one after the last if it has none.
        """
        halo, rows = self.halo, self._rows
        by_ghost = transposed_pattern(*self._pattern, len(halo.ghosts))
        lengths = np.diff(by_ghost.indptr).astype(np.int64)
        arriving = halo.redistribution.exchange(lengths)
        plan = halo.redistribution.expanded(lengths, arriving)
        senders = plan.exchange((self.boundary.astype(np.int64) + rows.start).take(by_ghost.indices))
        indptr, columns = self._pattern
        cursors, ends = np.zeros((2, rows.count), indptr.dtype)
        cursors[self.boundary], ends[self.boundary] = indptr[:-1], indptr[1:]
        places = np.full(len(columns), len(senders), index_type(len(senders)))
        patterns.find_mirrors(halo.shared, arriving, senders, (cursors, ends, columns, halo.ghosts), places)
        return by_ghost.values, plan, places

    def mirrors(self, values: Vector) -> Vector:
        """A[j, i] for each of the block's entries A[i, j]. Collective."""
        order, plan, places = self._transpose_plan
        return np.append(plan.exchange(values.take(order)), 0.0)[places]

    def worst_pair(self, diagonal: Vector, values: Vector, floors: Callable[[], Vector]) -> Pair:
        """The least Hermitian pair with an entry in this block. `floors()` is `noise_floor`. Collective."""
        halo, rows = self.halo, self._rows
        order, plan, places = self._transpose_plan
        arrived = np.append(plan.exchange(values.take(order)), 0.0)
        is_hermitian = np.array_equal(values, arrived.take(places).conj())
        if not rows.mpi.any(not is_hermitian):  # returning early also avoids compiling the kernel
            return Pair()
        block, extended = self.block(values), halo.extended(diagonal)

        def worst(floors: Vector) -> Pair:
            defect, k, i = intake.worst_coupling(
                self.boundary, block[:], rows.count, (places, arrived), extended, floors
            )
            if not defect:
                return Pair()
            j = int(halo.ghosts[block.indices[k]])
            return Pair(defect, rows.start + i, j, values[k].item(), arrived[places[k]].item())

        pair = worst(np.empty(0))
        # Measure again, ignoring differences that are only rounding error in both rows.
        return worst(halo.extended(floors())) if rows.mpi.any(pair.defect > TOLERANCE) else pair
