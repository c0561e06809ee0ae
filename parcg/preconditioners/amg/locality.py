"""Renumber the nodes within each rank, where a mesher's numbering has scattered neighbours in memory."""

import numpy as np

from parcg.arrays import Indices, distinct
from parcg.kernels.multigrid import block_rows
from parcg.parallel.halo import Scatter
from parcg.preconditioners.amg.bsr import INDEX, ParBsr, side

_FEWEST_ROWS = 50_000  # fewer fit in a core's own cache, whatever their order
_SCATTERED = 0.05  # of the rank's nodes. In a banded numbering, most neighbours are far nearer than that
_SAMPLE = 1000


def is_scattered(A: ParBsr) -> bool:
    """Whether many neighbours on this rank have far-off numbers."""
    if A.height * A.values.shape[1] < _FEWEST_ROWS:
        return False
    entries = np.random.default_rng(0).integers(len(A.indices), size=_SAMPLE).astype(INDEX)
    i, j = np.searchsorted(A.indptr, entries, side="right") - 1, A.indices[entries].astype(np.int64)
    distances = abs(i - j)[(j < A.height) & (j != i)]
    return bool(3 * np.count_nonzero(distances > _SCATTERED * A.height) > len(distances))


def renumbered(A: ParBsr) -> tuple[ParBsr, Indices]:
    """A in breadth-first order on each rank, and the old number of each node. Collective."""
    n, nodes = A.height, A.columns
    with nodes.mpi.together():
        order, new = np.empty(n, INDEX), np.zeros(A.width, INDEX)
        block_rows.breadth_first(A.arrays[:2], order, new)
    ghosts, places = distinct(Scatter(nodes, A.ghosts).fetch_rows(nodes.start + new[:n].astype(np.int64)))
    with nodes.mpi.together():
        new[n:], moved = n + places, A.room(n, len(A.indices))
        block_rows.permute(A.arrays, side(A.values.shape[1] ** 2), order, new, moved.arrays)
    return ParBsr(moved.indptr, moved.indices, moved.values, nodes, ghosts), order
