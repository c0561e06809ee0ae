"""Group strongly connected nodes into aggregates, which may span ranks."""

from typing import NamedTuple

import numpy as np

from parcg.arrays import Indices, Vector, distinct
from parcg.kernels.multigrid import aggregation
from parcg.kernels.multigrid.aggregation import FREE, LEFT_OUT
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.parallel.noise import splitmix64
from parcg.preconditioners.amg.bsr import ParBsr
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.strength import ONE_SIDED, STRONG, Strength

COARSEST_ROWS = 300
"""A level of up to so many rows goes to one rank, and to the coarse solver."""
_ROUNDS = 3  # in which aggregates are made across ranks
_ENOUGH_FOR_AN_AGGREGATE = 11  # so many nodes left between aggregates would swell them too far
_FEWEST_ROWS_A_RANK = 1000  # below that, a level's messages cost more than its work


class Aggregates(NamedTuple):
    marks: Vector
    """The strength of each entry when they were made."""
    columns: Indices
    """For each node and ghost, its aggregate's local number, or a negative one if it has none."""
    coarse: Layout
    halo: Scatter
    """For the aggregates that are used here and owned elsewhere."""
    block: tuple[int, ...]
    """The unknowns and the modes of a node."""
    pattern: int
    """A checksum of the level's. Truncation lets that of a coarse level change with the values."""


def aggregate(level: Level, strength: Strength, threshold: float) -> Aggregates:
    """Roots with all their strong neighbours, and then the rest to the nearest. Collective."""
    halo, nodes, k, marks = level.halo, level.A.columns, level.modes.shape[2], strength.marks(threshold)
    free = np.where(strength.is_dominant, LEFT_OUT, FREE)
    # With more modes than unknowns a node, a small aggregate would have as many unknowns as its nodes.
    roots = _find_roots(level.A, halo, marks, strength.weights, free, -(-k // level.modes.shape[1]))

    # Number the aggregates in the order of their roots.
    is_root = roots == np.arange(nodes.start, nodes.stop)
    by_roots = Layout(int(is_root.sum()), comm=nodes.comm)
    number_of_root = np.cumsum(is_root) + (by_roots.start - 1)
    far = np.flatnonzero((roots >= nodes.stop) | ((roots >= 0) & (roots < nodes.start)))
    far_roots, place = distinct(roots[far])
    numbers = number_of_root.take(roots - nodes.start, mode="clip")
    numbers[far], numbers[roots < 0] = Scatter(nodes, far_roots).fetch_rows(number_of_root)[place], -1

    coarse = _on_fewer_ranks(by_roots, k)
    numbers = halo.extended(numbers)
    far = np.flatnonzero((numbers >= coarse.stop) | ((numbers >= 0) & (numbers < coarse.start)))
    ghosts, place = distinct(numbers[far])
    numbers -= coarse.start
    numbers[far] = coarse.count + place
    return Aggregates(
        marks,
        np.maximum(numbers, -1).astype(np.int32),
        coarse,
        Scatter(coarse, ghosts),
        level.modes.shape[1:],
        level.A.pattern,
    )


def _find_roots(
    A: ParBsr, halo: Scatter, marks: Vector, weights: Vector, roots: Indices, neighbours: int
) -> Indices:
    """For each node, the global number of its aggregate's root, which should have so many `neighbours`."""
    n, first, graph = A.height, A.columns.start, (A.indptr, A.indices, marks)
    roots, priorities = halo.extended(roots), np.zeros(A.width, np.uint64)

    def exchange() -> None:
        roots[n:] = halo.fetch_rows(roots[:n])

    def select_across(seed: int, least: int, all_free: bool = False) -> None:
        exchange()
        priorities[halo.shared], priorities[n:] = (
            splitmix64(seed, first + halo.shared.astype(np.int64)),
            splitmix64(seed, A.ghosts),
        )
        aggregation.select_roots(graph, priorities, roots, first, least, all_free)
        claims = halo.redistribution.forward(roots[n:])
        granted = (claims >= 0) & (roots[halo.shared] == FREE)
        roots[halo.shared[granted]] = claims[granted]

    def attach(least_mark: int) -> None:
        exchange()
        aggregation.attach(graph, weights, least_mark, roots.copy(), roots)

    aggregation.select_roots(graph, priorities[:0], roots, first, neighbours, True)
    for seed in range(_ROUNDS):
        select_across(seed, neighbours, all_free=True)
    for seed in range(_ROUNDS, _ROUNDS + 2):
        select_across(seed, _ENOUGH_FOR_AN_AGGREGATE)
    attach(STRONG)
    select_across(_ROUNDS + 2, 1)
    for _ in range(2):  # nodes that follow a neighbour which does not notice them
        attach(ONE_SIDED)
    alone = np.flatnonzero(roots[:n] == FREE)
    roots[alone] = first + alone
    return roots[:n]


def worthwhile_ranks(rows: int) -> int:
    """The most among which a coarse level is worth its messages."""
    return 1 if rows <= COARSEST_ROWS else max(1, rows // _FEWEST_ROWS_A_RANK)


def _on_fewer_ranks(layout: Layout, rows_a_node: int) -> Layout:
    """Merge neighbouring ranks' aggregates."""
    active, wanted = np.flatnonzero(np.diff(layout.offsets)), worthwhile_ranks(layout.size * rows_a_node)
    if wanted >= len(active):
        return layout
    leaders = np.append(active[np.arange(wanted) * len(active) // wanted], layout.mpi.size)
    return Layout.of_offsets(
        layout.offsets[leaders[np.searchsorted(leaders, np.arange(layout.mpi.size + 1))]], layout.comm
    )
