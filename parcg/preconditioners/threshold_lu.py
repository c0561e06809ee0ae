"""ILU by threshold of a whole distributed matrix, in the order of a nested dissection by ranks.

Each rank eliminates the unknowns that no other is coupled to. What is left is a smaller matrix, the Schur
complement. Ranks then merge their rows of it in pairs, which makes more unknowns local, and so on. Since no
coupling between ranks is ignored, the iterations hardly depend on the number of ranks.
"""

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector, distinct
from parcg.matrix.assembly import sent_rows
from parcg.matrix.csr import from_entries
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.preconditioner import Preconditioner
from parcg.parallel.exchange import Redistribution, Shares
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.preconditioners.partial_lu import PartialLU

# Memory is bounded in multiples of the most entries that a rank has of A, or of this if it is more.
_FEW_ENTRIES = 50_000
_MOST_FILL = 15  # in either factor, on one level
_MOST_MERGED = 10  # in the rows that a rank merges
_SPARE_LEVELS = 3  # for bad pivots, after the last merge


class ThresholdLU(Preconditioner):
    """Each level has this rank's factors, and the plan that moves its deferred unknowns to the next level."""

    def __init__(self, A: ParMatrix, threshold: float) -> None:
        self.dtype = A.dtype
        self._levels: list[tuple[PartialLU, Redistribution, Redistribution]] = []
        layout, mpi = A.rows, A.rows.mpi
        unit = max(mpi.max(A.entries), _FEW_ENTRIES)
        last = (mpi.size - 1).bit_length() + _SPARE_LEVELS
        with mpi.together():
            rows = A.local_matrix()
        for depth in range(last + 1):
            with mpi.together():
                rows.eliminate_zeros()
                block = rows[:, layout.start : layout.stop]
                far = np.flatnonzero((rows.indices < layout.start) | (rows.indices >= layout.stop))
                i = np.searchsorted(rows.indptr, far, "right") - 1
                ghosts, j = distinct(rows.indices[far].astype(np.int64))
                coupling = sp.coo_array((rows.data[far], (i, j)), (layout.count, len(ghosts)))
                del rows
            halo = Scatter(layout, ghosts)
            with mpi.together():
                is_interface = np.zeros(layout.count, bool)
                is_interface[i] = is_interface[halo.shared] = True
                factors = PartialLU(block, is_interface, threshold, _MOST_FILL * unit, depth < last)
                del block
            left = Layout(len(factors.deferred), comm=mpi.comm)
            group = 2 ** (depth + 1)
            merge = Redistribution(mpi, Shares.of([mpi.rank - mpi.rank % group], [left.count]))
            rows = _schur_complement(factors, coupling, halo, left)
            arriving = merge.exchange(np.diff(rows.indptr).astype(np.int64))
            if mpi.max(int(arriving.sum())) > _MOST_MERGED * unit:
                merge = Redistribution(mpi, Shares.of([mpi.rank], [left.count]))
                rows = self._uncoupled(rows, left)
            self._levels.append((factors, merge, merge.reversed()))
            if not left.size:
                break
            layout = Layout(merge.received.total, comm=mpi.comm)
            rows = sent_rows(merge, rows, left.size)
        used = mpi.max(max(level[0].threshold for level in self._levels))
        if used > threshold:
            self.notes += (f"ilu raised its threshold to {used:g}, to bound the size of its factors",)

    def _uncoupled(self, rows: sp.csr_array, layout: Layout) -> sp.csr_array:
        """The rows without their entries in other ranks' columns."""
        is_far = (rows.indices < layout.start) | (rows.indices >= layout.stop)
        rows.data[is_far] = 0.0
        if layout.mpi.any(is_far.any()):
            self.notes += ("ilu ignores some coupling between ranks, to bound its memory: try partition=",)
        return rows

    def apply(self, r: Vector, z: Vector) -> None:
        self._solve(0, r, z, False)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self._solve(0, r, z, True)

    def _solve(self, depth: int, r: Vector, z: Vector, is_adjoint: bool) -> None:
        factors, merge, split = self._levels[depth]
        rest = factors.forward(r, is_adjoint)
        if depth + 1 < len(self._levels):
            merged = merge.exchange(rest)
            self._solve(depth + 1, merged, merged, is_adjoint)
            split.exchange(merged, rest)
        factors.backward(rest, is_adjoint, z)


def _schur_complement(
    factors: PartialLU, coupling: sp.coo_array, halo: Scatter, left: Layout
) -> sp.csr_array:
    """This rank's rows for the deferred unknowns, which `left` numbers. `coupling` is to `halo`'s ghosts."""
    numbers = np.full(coupling.shape[0], -1, np.int64)
    numbers[factors.deferred] = np.arange(left.start, left.stop)
    ghosts = halo.fetch_rows(numbers)
    with left.mpi.together():
        own = factors.take_schur_complement().tocoo()
        i = np.append(own.row, numbers[coupling.row] - left.start)
        j = np.append(own.col.astype(np.int64) + left.start, ghosts[coupling.col])
        rows = from_entries(i, j, np.append(own.data, coupling.data), (left.count, left.size))
    return rows
