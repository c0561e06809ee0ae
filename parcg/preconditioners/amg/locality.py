"""Renumber the nodes within each rank, where a mesher's numbering has scattered neighbours in memory."""

from dataclasses import dataclass, replace

import numpy as np

from parcg.arrays import Indices, distinct
from parcg.kernels.multigrid import block_rows
from parcg.matrix.algebra.bsr import INDEX, ParBsr
from parcg.parallel.halo import Scatter


@dataclass(frozen=True)
class LocalityParameters:
    """When a rank's numbering counts as scattered."""

    fewest_rows: int = 50_000
    """Fewer rows fit in a core's own cache, whatever their order."""
    far: float = 0.05
    """A neighbour is far if its number differs by this fraction of the rank's nodes."""
    samples: int = 1000
    """The entries that are looked at."""
    new_lines: float = 0.15
    """Renumber only if a run of entries also touches more than this many cache lines of x per entry."""


def is_scattered(A: ParBsr, parameters: LocalityParameters) -> bool:
    """Whether over a third of the neighbours on this rank are far apart in the numbering."""
    m = A.values.shape[1]
    if A.height * m < parameters.fewest_rows:
        return False
    entries = np.random.default_rng(0).integers(len(A.indices), size=parameters.samples).astype(INDEX)
    i = np.searchsorted(A.indptr, entries, side="right") - 1
    j = A.indices[entries].astype(np.int64)
    distances = abs(i - j)[(j < A.height) & (j != i)]
    if 3 * np.count_nonzero(distances > parameters.far * A.height) <= len(distances):
        return False
    runs = [A.indices[start : start + parameters.samples] for start in entries[:8].tolist()]
    return sum(len(np.unique(run * m // 8)) for run in runs) > parameters.new_lines * sum(map(len, runs))


def renumbered(A: ParBsr) -> tuple[ParBsr, Indices]:
    """A in breadth-first order on each rank, and the old number of each node. Collective."""
    n = A.height
    nodes = A.columns
    with nodes.mpi.together():
        order = np.empty(n, INDEX)
        new = np.zeros(A.width, INDEX)
        block_rows.breadth_first(A.arrays[:2], order, new)
    ghosts, places = distinct(Scatter(nodes, A.ghosts).fetch_rows(nodes.start + new[:n].astype(np.int64)))
    with nodes.mpi.together():
        new[n:] = n + places
        moved = A.permuted(order, new)
    return replace(moved, ghosts=ghosts), order
