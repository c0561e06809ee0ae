"""Group strongly connected nodes into aggregates, which may span ranks."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parcg.arrays import Indices, Vector, distinct
from parcg.kernels.multigrid import aggregation
from parcg.kernels.multigrid.aggregation import FREE, LEFT_OUT
from parcg.matrix.algebra.bsr import ParBsr
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.parallel.noise import splitmix64
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.strength import ONE_SIDED, STRONG, Strength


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

    rounds: int = 3
    """The rounds of communication in which roots are chosen at the ranks' boundaries."""
    leftover_neighbours: int = 11
    """A node that is left over becomes a root if this many strong neighbours are left over too."""
    one_rank_rows: int = 300
    """A coarse level of up to this many rows goes to one rank."""
    rows_per_rank: int = 1000
    """A coarse level goes to fewer ranks to keep this many rows on each, or its messages would dominate."""

    def __call__(self, level: Level, strength: Strength, threshold: float) -> Aggregates:
        """Collective."""
        nodes = level.A.columns
        m, k = level.modes.shape[1:]
        marks = strength.marks(threshold)
        states = np.where(strength.is_dominant, LEFT_OUT, FREE)
        # With more modes than unknowns a node, a small aggregate would have as many unknowns as its nodes.
        neighbours = math.ceil(k / m)
        roots = _find_roots(level.A, level.halo, marks, strength.weights, states, neighbours, self)

        # Number the aggregates in the order of their roots.
        is_root = roots == np.arange(nodes.start, nodes.stop)
        by_roots = Layout(int(is_root.sum()), comm=nodes.comm)
        number_of_root = np.cumsum(is_root) + (by_roots.start - 1)
        remote = _on_other_ranks(roots, nodes)
        remote_roots, place = distinct(roots[remote])
        numbers = number_of_root.take(roots - nodes.start, mode="clip")
        numbers[remote] = Scatter(nodes, remote_roots).fetch_rows(number_of_root)[place]
        numbers[roots < 0] = -1

        # Turn those global numbers into local columns of P.
        coarse = self._on_fewer_ranks(by_roots, k)
        numbers = level.halo.extended(numbers)
        remote = _on_other_ranks(numbers, coarse)
        ghosts, place = distinct(numbers[remote])
        numbers -= coarse.start
        numbers[remote] = coarse.count + place
        columns = np.maximum(numbers, -1).astype(np.int32)
        return Aggregates(marks, columns, coarse, Scatter(coarse, ghosts), (m, k), level.A.checksum)

    def ranks_for(self, rows: int) -> int:
        """The most ranks that a coarse level of this size should be spread over."""
        return 1 if rows <= self.one_rank_rows else max(1, rows // self.rows_per_rank)

    def _on_fewer_ranks(self, layout: Layout, rows_per_node: int) -> Layout:
        """Give the aggregates of each group of consecutive ranks to the first of them."""
        active = np.flatnonzero(np.diff(layout.offsets))
        wanted = self.ranks_for(layout.size * rows_per_node)
        if wanted >= len(active):
            return layout
        leaders = np.append(active[np.arange(wanted) * len(active) // wanted], layout.mpi.size)
        next_leaders = leaders[np.searchsorted(leaders, np.arange(layout.mpi.size + 1))]
        return Layout.of_offsets(layout.offsets[next_leaders], layout.comm)


aggregate = Aggregation()


def _on_other_ranks(numbers: Indices, layout: Layout) -> Indices:
    """The positions of the global numbers that other ranks own. A negative number has no owner."""
    return np.flatnonzero((numbers >= layout.stop) | ((numbers >= 0) & (numbers < layout.start)))


def _find_roots(
    A: ParBsr,
    halo: Scatter,
    marks: Vector,
    weights: Vector,
    states: Indices,
    neighbours: int,
    parameters: Aggregation,
) -> Indices:
    """For each node, the global number of its aggregate's root. A root needs `neighbours` strong ones."""
    n = A.height
    first = A.columns.start
    graph = A.indptr, A.indices, marks
    roots = halo.extended(states)
    priorities = np.zeros(A.width, np.uint64)

    def exchange() -> None:
        roots[n:] = halo.fetch_rows(roots[:n])

    def select_across(seed: int, least: int, all_free: bool = False) -> None:
        exchange()
        priorities[halo.shared] = splitmix64(seed, first + halo.shared.astype(np.int64))
        priorities[n:] = splitmix64(seed, A.ghosts)
        aggregation.select_roots(graph, priorities, roots, first, least, all_free)
        claims = halo.redistribution.forward(roots[n:])
        granted = (claims >= 0) & (roots[halo.shared] == FREE)
        roots[halo.shared[granted]] = claims[granted]

    def attach(least_mark: int) -> None:
        exchange()
        aggregation.attach(graph, weights, least_mark, roots.copy(), roots)

    aggregation.select_roots(graph, priorities[:0], roots, first, neighbours, True)
    rounds = parameters.rounds
    for seed in range(rounds):
        select_across(seed, neighbours, all_free=True)
    for seed in range(rounds, rounds + 2):
        select_across(seed, parameters.leftover_neighbours)
    attach(STRONG)
    select_across(rounds + 2, 1)
    for _ in range(2):  # nodes whose connection is strong for them, but not for the neighbour
        attach(ONE_SIDED)
    alone = np.flatnonzero(roots[:n] == FREE)
    roots[alone] = first + alone
    return roots[:n]
