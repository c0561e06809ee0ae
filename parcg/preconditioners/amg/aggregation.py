"""Group strongly connected nodes into aggregates, which may span ranks."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parcg.arrays import Indices, Vector, distinct
from parcg.kernels.multigrid import aggregation
from parcg.kernels.multigrid.aggregation import FREE, LEFT_OUT
from parcg.matrix.algebra.bsr import INDEX, ParBsr
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.parallel.noise import splitmix64
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.strength import ONE_SIDED, STRONG, Strength

_SHUFFLE = np.uint64(0xD1342543DE82EF95)  # odd, so that distinct priorities stay distinct in a new order


class Aggregates(NamedTuple):
    """Which aggregate each node is in, and what a refresh needs to judge whether that still fits."""

    marks: Vector
    """The strength of each entry when the aggregates were made."""
    columns: Indices
    """For each node and ghost, its aggregate's local number, or a negative one if it has none."""
    coarse: Layout
    halo: Scatter
    """The scatter for the aggregates that this rank's nodes belong to and other ranks own."""
    block: tuple[int, ...]
    """The unknowns and the modes of a node."""
    pattern: int
    """A checksum of the level's sparsity pattern. P is truncated, so a coarse one depends on the values."""


@dataclass(frozen=True)
class Aggregation:
    """Each root takes all its strong neighbours, and then each other node joins its nearest aggregate."""

    rounds: int = 2
    """The rounds of communication in which roots are chosen at the ranks' boundaries."""
    block_rounds: int = 3
    """The same with several modes a node, where each small aggregate that is left over costs far more."""
    leftover_neighbours: int = 11
    """A node that is left over becomes a root if this many strong neighbours are left over too."""
    aggressive: tuple[int, int] = (5, 40)
    """On a scalar finest level, a root with this range of strong neighbours takes their neighbours too.

    A root with fewer lies in an anisotropic region or at a jump, where large aggregates converge slowly.
    A root with more is a hub of a graph.
    """
    one_rank_rows: int = 300
    """A coarse level of up to this many rows goes to one rank."""
    rows_per_rank: int = 1000
    """A coarse level goes to fewer ranks to keep this many rows on each, or its messages would dominate."""

    def __call__(self, level: Level, strength: Strength, threshold: float) -> Aggregates:
        """Collective."""
        nodes = level.A.columns
        m, k = level.modes.shape[1:]
        marks = strength.marks(threshold)
        states = np.full(level.A.width, FREE)
        states[: nodes.count][strength.is_dominant] = LEFT_OUT
        # With more modes than unknowns a node, a small aggregate would have as many unknowns as its nodes.
        neighbours = math.ceil(k / m)
        rounds = self.rounds if k == 1 else self.block_rounds
        reach = self.aggressive if k == 1 and not level.is_aggregated else (0, 0)
        roots = _find_roots(
            level.A, level.halo, marks, strength.weights, states, neighbours, rounds, reach, self
        )

        columns, remote = np.empty(len(roots), np.int32), np.empty(len(roots), np.int64)
        count, listed = aggregation.number_aggregates(roots, (nodes.start, nodes.stop), columns, remote)
        by_roots = Layout.of_count(count, nodes.comm)
        remote = remote[:listed]
        remote_roots, place = distinct(roots.take(remote))
        to_roots = Scatter(nodes, remote_roots)
        shared = columns.take(to_roots.shared).astype(np.int64)
        ghosts = to_roots.to_ghosts.exchange(shared + by_roots.start)
        columns[remote] = count + place

        coarse = self._on_fewer_ranks(by_roots, k)
        if coarse is by_roots:
            halo = Scatter.of_plan(to_roots.redistribution, ghosts, shared, count)
        else:
            numbers = np.concatenate([np.arange(by_roots.start, by_roots.stop), ghosts])
            remote = _on_other_ranks(numbers, coarse)
            ghosts, place = distinct(numbers[remote])
            numbers -= coarse.start
            numbers[remote] = coarse.count + place
            columns, halo = np.append(numbers, -1)[columns], Scatter(coarse, ghosts)
        return Aggregates(marks, columns.astype(np.int32, copy=False), coarse, halo, (m, k), level.A.checksum)

    def ranks_for(self, rows: int) -> int:
        """The most ranks that a coarse level of this size should be spread over."""
        return 1 if rows <= self.one_rank_rows else max(1, rows // self.rows_per_rank)

    def _on_fewer_ranks(self, layout: Layout, rows_per_node: int) -> Layout:
        """Give the aggregates of each group of consecutive ranks to the first of them."""
        active = layout.active_ranks()
        wanted = self.ranks_for(layout.size * rows_per_node)
        if wanted >= len(active):
            return layout
        leaders = np.concatenate([active[np.arange(wanted) * len(active) // wanted], [layout.mpi.size]])
        next_leaders = leaders[leaders.searchsorted(np.arange(layout.mpi.size + 1))]
        return Layout.of_offsets(layout.offsets[next_leaders], layout.comm)


aggregate = Aggregation()


def _on_other_ranks(numbers: Indices, layout: Layout) -> Indices:
    """The positions of the global numbers that other ranks own."""
    return ((numbers >= layout.stop) | (numbers < layout.start)).nonzero()[0]


def _find_roots(
    A: ParBsr,
    halo: Scatter,
    marks: Vector,
    weights: Vector,
    roots: Indices,
    neighbours: int,
    count: int,
    reach: tuple[int, int],
    parameters: Aggregation,
) -> Indices:
    """For each node and ghost, the global number of its root, after `count` rounds at the boundaries.

    `roots` is changed in place. On entry, it says which nodes are `FREE` and which `LEFT_OUT`.
    A root needs `neighbours` strong ones. If their number is in the range `reach`, it takes theirs too.
    """
    n = A.height
    first = A.columns.start
    graph = A.indptr, A.indices, marks
    unplaced = np.arange(n, dtype=INDEX)
    shared = halo.shared.astype(np.int64)
    boundary = np.concatenate([shared, np.arange(n, A.width)])
    draw = splitmix64(0, np.concatenate([first + shared, A.ghosts]))
    priorities = np.zeros(A.width, np.uint64)
    swap = halo.swapping()

    def exchange() -> None:
        """Tell the neighbours of this rank's roots, and of its claims on their nodes, in one round."""
        told, claims = swap(roots)
        aggregation.settle_claims(shared, claims, told, roots)

    def free() -> Indices:
        nonlocal unplaced
        unplaced = unplaced[roots.take(unplaced) == FREE]
        return unplaced

    def select(candidates: Indices, least: int, all_free: bool) -> None:
        priorities[boundary] = np.multiply(draw, _SHUFFLE, out=draw)
        aggregation.select_roots(graph, candidates, priorities, roots, first, least, all_free, reach)

    def attach(least_mark: int) -> None:
        nodes = free()
        aggregation.attach(graph, weights, least_mark, nodes, roots, np.empty(len(nodes), roots.dtype))

    aggregation.select_roots(graph, free(), priorities[:0], roots, first, neighbours, True, reach)
    exchange()
    # Only a node that waited for a ghost can still have all its neighbours free.
    waiting = distinct(shared)[0].astype(INDEX)
    for _ in range(0 if halo.is_empty else count):
        select(waiting, neighbours, True)
        exchange()
    select(free(), parameters.leftover_neighbours, False)
    exchange()
    attach(STRONG)
    exchange()
    reach = 0, 0
    select(free(), 1, False)
    exchange()
    for _ in range(2):  # nodes whose connection is strong for them, but not for the neighbour
        attach(ONE_SIDED)
    alone = free().astype(np.int64)
    roots[alone] = first + alone
    roots[n:] = swap(roots)[0]
    return roots
