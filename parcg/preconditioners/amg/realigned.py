"""Multigrid for a matrix whose nodes are split between ranks."""

import numpy as np

from parcg.arrays import Vector, distinct
from parcg.matrix.csr import Csr
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.preconditioners.amg.bsr import INDEX, ParBsr, from_blocks, from_matrix
from parcg.preconditioners.base import Preconditioner


def whole_nodes(rows: Layout, m: int) -> Layout:
    """The layout in which a node that was split has gone to the rank with its first row."""
    return Layout.of_offsets(-(-rows.offsets // m) * m, rows.comm)


def _changes(given: Layout, aligned: Layout) -> tuple[int, Scatter]:
    """How many rows this rank gives up, and the plan for those that it gains."""
    gained = np.arange(max(given.stop, aligned.start), aligned.stop)
    return min(aligned.start, given.stop) - given.start, Scatter(given, gained)


def realigned_blocks(A: ParMatrix, aligned: Layout, nodes: Layout, m: int) -> ParBsr:
    """`from_matrix`, for the layout `aligned`. Collective."""
    mpi, (skipped, halo) = A.rows.mpi, _changes(A.rows, aligned)
    with mpi.together():
        rows = from_matrix(A, A.rows, 1)
    gained = rows.sent_rows(halo.shared.astype(np.int64), halo.redistribution.reversed())
    with mpi.together():
        rows = rows.with_rows(*gained)
        numbers = np.append(np.arange(A.rows.start, A.rows.stop), rows.ghosts)
        far, local = (numbers < aligned.start) | (numbers >= aligned.stop), numbers - aligned.start
        ghosts, place = distinct(numbers[far] // m)
        local[far] = aligned.count + m * place + numbers[far] % m
        first, (indptr, indices, values) = rows.indptr[skipped], rows.arrays
        kept = Csr(indptr[skipped:] - first, local.astype(INDEX).take(indices[first:]), values[first:])
        blocks = from_blocks(kept.scipy(aligned.count + m * len(ghosts)), m, m, nodes, ghosts)
    return blocks


class Realigned(Preconditioner):
    """Applies `inner`, which is in the layout `aligned`, to vectors in the layout `given`."""

    def __init__(self, inner: Preconditioner, given: Layout, aligned: Layout) -> None:
        self.inner, self.dtype, self.notes = inner, inner.dtype, inner.notes
        self._skipped, self._halo = _changes(given, aligned)
        self._extended = np.zeros(self._skipped + aligned.count, inner.dtype)

    @property
    def table(self) -> str | None:
        return self.inner.table

    def apply(self, r: Vector, z: Vector) -> None:
        ghosts = self._halo.finish(self._halo.start(r))
        self._extended[: self._skipped] = 0.0
        self.inner.apply(np.concatenate([r[self._skipped :], ghosts]), self._extended[self._skipped :])
        z[:] = self._halo.add_to_owners(self._extended)
