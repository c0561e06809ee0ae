"""Multigrid for a matrix whose nodes are split between ranks."""

import numpy as np

from parcg.arrays import Vector, distinct
from parcg.matrix.algebra.bsr import INDEX, ParBsr, from_blocks, from_matrix
from parcg.matrix.algebra.products import ghost_rows
from parcg.matrix.csr import Csr
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.preconditioner import Preconditioner, TwoWay, applying
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.preconditioners.amg.wrapping import Wrapper


def whole_nodes(rows: Layout, m: int) -> Layout:
    """The layout in which a node that was split has gone to the rank with its first row."""
    return Layout.of_offsets((rows.offsets + m - 1) // m * m, rows.comm)


def _changes(given: Layout, aligned: Layout) -> tuple[int, Scatter]:
    """How many rows this rank gives up, and the scatter for those that it gains."""
    gained = np.arange(max(given.stop, aligned.start), aligned.stop)
    return min(aligned.start, given.stop) - given.start, Scatter(given, gained)


def realigned_blocks(A: ParMatrix, aligned: Layout, nodes: Layout, m: int) -> ParBsr:
    """A in blocks of m×m, with its rows moved to the layout `aligned`. Collective."""
    skipped, halo = _changes(A.rows, aligned)
    with A.allocating():
        rows = from_matrix(A, A.rows, 1)
    fetched = ghost_rows(rows, halo)
    with A.allocating():
        rows = rows.with_rows(*fetched)
        numbers = np.append(np.arange(A.rows.start, A.rows.stop), rows.ghosts)
        remote = (numbers < aligned.start) | (numbers >= aligned.stop)
        local = numbers - aligned.start
        ghosts, place = distinct(numbers[remote] // m)
        local[remote] = aligned.count + m * place + numbers[remote] % m
        indptr, indices, values = rows.arrays
        first = indptr[skipped]
        kept = Csr(indptr[skipped:] - first, local.astype(INDEX).take(indices[first:]), values[first:])
        blocks = from_blocks(kept.scipy(aligned.count + m * len(ghosts)), m, m, nodes, ghosts)
    return blocks


class Realigned(TwoWay, Wrapper):
    """Applies `inner`, which is in the layout `aligned`, to vectors in the layout `given`."""

    def __init__(self, inner: Preconditioner, given: Layout, aligned: Layout) -> None:
        super().__init__(inner)
        self._skipped, self._halo = _changes(given, aligned)
        self._extended = np.zeros(self._skipped + aligned.count, inner.dtype)

    def solve(self, r: Vector, z: Vector, adjoint: bool) -> None:
        ghosts = self._halo.finish(self._halo.start(r))
        self._extended[: self._skipped] = 0.0
        applying(self.inner, adjoint)(
            np.concatenate([r[self._skipped :], ghosts]), self._extended[self._skipped :]
        )
        z[:] = self._halo.add_to_owners(self._extended)
