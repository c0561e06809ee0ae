"""Group strongly connected nodes into aggregates, which may span ranks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.kernels.multigrid import aggregation
from parcg.kernels.multigrid.aggregation import FREE, LEFT_OUT
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.parallel.noise import splitmix64
from parcg.preconditioners.amg.sparse import ParBsr, side

_ROUNDS = 3  # in which aggregates are made across ranks
_ENOUGH_FOR_AN_AGGREGATE = 11  # so many nodes left between aggregates would swell them too far
_FEWEST_ROWS_A_RANK = 1000
_DRIFT = 4.0  # the factor by which a link may cross the threshold before its aggregate no longer fits


@dataclass(frozen=True)
class Aggregates:
    """All that depends on the strength of the links, and so all that `refresh` keeps."""

    marks: Vector
    """How strong each of the matrix's entries is."""
    columns: Indices
    """For each node and ghost, its aggregate's local number, or a negative one if it has none."""
    coarse: Layout
    halo: Scatter
    """For the aggregates that are used here and owned elsewhere."""
    block: tuple[int, ...]
    """The unknowns and the modes of a node."""


def _weigh(A: ParBsr, halo: Scatter, modes: Vector) -> tuple[Vector, Vector, Callable[[float], Vector]]:
    """Each link's weight, each node's heaviest, and a function from a threshold to the links' marks."""
    m, k = modes.shape[1:]
    masses = np.einsum("ijk,ijk->i", modes, modes.conj()).real
    weights, heaviest = np.empty(len(A.indices), np.float32), np.empty(A.height)
    aggregation.weigh_links(
        A.arrays, side(m * m), modes.reshape(-1) if m * k == 1 else np.sqrt(masses), weights, heaviest
    )
    everywhere = halo.extended(heaviest)

    def mark(theta: float) -> Vector:
        marks = np.empty(len(weights), np.uint8)
        aggregation.mark_strong(A.indptr, A.indices, weights, everywhere, masses, theta, marks)
        return marks

    return weights, heaviest, mark


def still_fit(kept: Aggregates, A: ParBsr, halo: Scatter, modes: Vector, theta: float, share: float) -> bool:
    """Whether no more than a `share` of the links, or of the nodes, have changed their character."""
    mpi = A.columns.mpi
    if mpi.any(kept.block != modes.shape[1:] or len(kept.marks) != len(A.indices)):
        return False
    _, heaviest, mark = _weigh(A, halo, modes)
    weakened = (kept.marks == 2) & (mark(theta / _DRIFT) < 2)
    strengthened = (kept.marks == 0) & (mark(min(theta * _DRIFT, (1 + theta) / 2)) == 2)
    missed = (kept.columns[: A.height] < 0) & (heaviest > 0)
    links, nodes, all_links = mpi.sums(np.sum(weakened | strengthened), missed.sum(), len(A.indices))
    return links <= share * all_links and nodes <= share * A.columns.size


def aggregate(A: ParBsr, halo: Scatter, modes: Vector, theta: float, coarsest: int) -> Aggregates:
    """`modes` includes the ghosts'. A coarse level of up to `coarsest` rows goes to one rank."""
    nodes, k = A.columns, modes.shape[2]
    weights, heaviest, mark = _weigh(A, halo, modes)
    marks = mark(theta)
    roots = _find_roots(A, halo, marks, weights, np.where(heaviest > 0, FREE, LEFT_OUT))

    # Number the aggregates in the order of their roots.
    is_root = roots == np.arange(nodes.start, nodes.stop)
    counts = np.array(nodes.mpi.allgather(int(is_root.sum())))
    number_of_root = np.cumsum(is_root) + (counts[: nodes.mpi.rank].sum() - 1)
    far = np.flatnonzero((roots >= nodes.stop) | ((roots >= 0) & (roots < nodes.start)))
    far_roots, place = np.unique(roots[far], return_inverse=True)
    numbers = number_of_root.take(roots - nodes.start, mode="clip")
    numbers[far], numbers[roots < 0] = Scatter(nodes, far_roots).fetch_rows(number_of_root)[place], -1

    coarse = Layout(_on_fewer_ranks(counts, k, coarsest)[nodes.mpi.rank], comm=nodes.comm)
    numbers = halo.extended(numbers)
    far = np.flatnonzero((numbers >= coarse.stop) | ((numbers >= 0) & (numbers < coarse.start)))
    ghosts, place = np.unique(numbers[far], return_inverse=True)
    numbers -= coarse.start
    numbers[far] = coarse.count + place
    return Aggregates(
        marks, np.maximum(numbers, -1).astype(np.int32), coarse, Scatter(coarse, ghosts), modes.shape[1:]
    )


def _find_roots(A: ParBsr, halo: Scatter, marks: Vector, weights: Vector, roots: Indices) -> Indices:
    """For each node, the global number of its aggregate's root."""
    n, first, links = A.height, A.columns.start, (A.indptr, A.indices, marks)
    roots, priorities = halo.extended(roots), np.zeros(A.width, np.uint64)

    def share() -> None:
        roots[n:] = halo.fetch_rows(roots[:n])

    def select_across(seed: int, least: int) -> None:
        share()
        priorities[halo.shared], priorities[n:] = (
            splitmix64(seed, first + halo.shared.astype(np.int64)),
            splitmix64(seed, A.ghosts),
        )
        aggregation.select_roots(*links, priorities, roots, first, least)
        claims = halo.redistribution.forward(roots[n:])
        granted = (claims >= 0) & (roots[halo.shared] == FREE)
        roots[halo.shared[granted]] = claims[granted]

    def attach(least_mark: int) -> None:
        share()
        aggregation.attach(*links, weights, least_mark, roots.copy(), roots)

    aggregation.select_roots(*links, priorities[:0], roots, first, 0)
    for seed in range(_ROUNDS):
        select_across(seed, 0)
    for seed in range(_ROUNDS, _ROUNDS + 2):
        select_across(seed, _ENOUGH_FOR_AN_AGGREGATE)
    attach(2)
    select_across(_ROUNDS + 2, 1)
    for _ in range(2):  # nodes that follow a neighbour which does not notice them
        attach(1)
    alone = np.flatnonzero(roots[:n] == FREE)
    roots[alone] = first + alone
    return roots[:n]


def _on_fewer_ranks(counts: Indices, rows_a_node: int, coarsest: int) -> Indices:
    """Merge neighbouring ranks' aggregates until each active rank has enough to be worth its messages."""
    active, rows = np.flatnonzero(counts), int(counts.sum()) * rows_a_node
    wanted = 1 if rows <= coarsest else max(1, rows // _FEWEST_ROWS_A_RANK)
    if wanted >= len(active):
        return counts
    leaders, merged = np.arange(wanted) * len(active) // wanted, np.zeros_like(counts)
    merged[active[leaders]] = np.add.reduceat(counts[active], leaders)
    return merged
