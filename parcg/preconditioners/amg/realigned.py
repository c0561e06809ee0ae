"""Multigrid for a matrix whose nodes are split between ranks."""

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.assembly import move_rows
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.preconditioners.base import Preconditioner


def with_whole_nodes(A: ParMatrix, m: int) -> ParMatrix:
    """A copy in which a node that was split has gone to the rank with its first row. Collective."""
    rows = Layout(m * (-A.rows.start // m - -A.rows.stop // m), comm=A.rows.comm)
    return ParMatrix(move_rows(rows, rows.size, A.local_matrix(), A.rows.start), rows, rows)


class Realigned(Preconditioner):
    """Applies `inner`, which is in the layout `aligned`, to vectors in the layout `given`."""

    def __init__(self, inner: Preconditioner, given: Layout, aligned: Layout) -> None:
        self.inner, self.dtype, self.notes = inner, inner.dtype, inner.notes
        self._skipped = min(aligned.start, given.stop) - given.start
        self._halo = Scatter(given, np.arange(max(given.stop, aligned.start), aligned.stop))
        self._extended = np.zeros(self._skipped + aligned.count, inner.dtype)

    @property
    def table(self) -> str | None:
        return self.inner.table

    def apply(self, r: Vector, z: Vector) -> None:
        ghosts = self._halo.finish(self._halo.start(r))
        self._extended[: self._skipped] = 0.0
        self.inner.apply(np.concatenate([r[self._skipped :], ghosts]), self._extended[self._skipped :])
        z[:] = self._halo.add_to_owners(self._extended)
