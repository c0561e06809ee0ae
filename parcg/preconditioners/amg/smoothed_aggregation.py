"""The default coarsening (Vaněk, Mandel and Brezina 1996)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import aggregation
from parcg.matrix.algebra.bsr import ParBsr
from parcg.preconditioners.amg.aggregation import Aggregates, aggregate
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Coarsening, Prolongator
from parcg.preconditioners.amg.prolongator import jacobi_smoothed, tentative
from parcg.preconditioners.amg.strength import STRONG, WEAK, Strength


@dataclass(frozen=True)
class SmoothedAggregation(Coarsening):
    """Three stages, each of which can be replaced. A refresh reuses the aggregates while they fit."""

    threshold: float = 0.1
    """A connection is strong if it has at least this fraction of the largest weight at its nodes."""
    strength: Callable[[Level], Strength] = Strength
    aggregation: Callable[[Level, Strength, float], Aggregates] = aggregate
    prolongator: Callable[[Level, Aggregates], ParBsr] = jacobi_smoothed
    coarse_factor: float = 2.5
    """Multiplies the threshold on coarse levels, where PᴴAP has spread anisotropy over many small entries."""
    max_coarse_threshold: float = 0.25
    """`coarse_factor` raises the threshold no further than this."""
    short_rows: float = 9.5
    """The mean length up to which a scalar finest level counts as one of finite volumes, or as a graph."""
    short_row_factor: float = 5.0
    """Multiplies the threshold on such a level, and on those with a tentative P.

    A node there has few paths to its root, so one middling connection in an aggregate slows the whole cycle.
    """
    max_short_row_threshold: float = 0.5
    """`short_row_factor` raises the threshold no further than this."""
    max_ratio: float = 0.9
    """Coarsening stops if the next level would have more than this fraction of the nodes."""
    drift: float = 4.0
    """A connection has changed, for a refresh, once it has crossed the threshold by this factor."""
    coarse_changes: float = 0.01
    """The fraction of a coarse level's connections that may change. About so many are always borderline."""

    def coarsen(self, level: Level, depth: int, kept: Any) -> Prolongator | None:
        threshold = self._threshold(level, depth)
        strength = self.strength(level)
        groups = kept
        if kept is None or not self._still_fit(kept, level, strength, threshold, depth):
            groups = self.aggregation(level, strength, threshold)
        del strength  # lowers the peak of memory
        m, k = level.modes.shape[1:]
        fine, coarse = level.A.columns.size, groups.coarse.size
        if not 0 < coarse <= self.max_ratio * fine or k * coarse > m * fine:
            return None
        weigh = partial(_masses, groups)
        sparser = None if level.is_crowded else partial(tentative, level, groups)
        P = (tentative if level.is_crowded else self.prolongator)(level, groups)
        return Prolongator(P, groups.halo, weigh(level), reusable=groups, sparser=sparser, weigh=weigh)

    def smoother_suffices(self, level: Level) -> bool:
        return not level.A.columns.mpi.any(not self.strength(level).is_dominant.all())

    def _threshold(self, level: Level, depth: int) -> float:
        """Collective."""
        rows, entries, _ = level.size()
        has_short_rows = not depth and entries <= self.short_rows * rows
        if level.modes.shape[1:] == (1, 1) and (has_short_rows or level.is_crowded):
            factor, highest = self.short_row_factor, self.max_short_row_threshold
        else:
            factor, highest = self.coarse_factor if depth else 1.0, self.max_coarse_threshold
        return max(self.threshold, min(factor * self.threshold, highest))

    def _still_fit(
        self, kept: Aggregates, level: Level, strength: Strength, threshold: float, depth: int
    ) -> bool:
        """Whether few connections have changed strength, and few nodes that were left out now need P."""
        A = level.A
        if A.columns.mpi.any(kept.block != level.modes.shape[1:] or kept.pattern != A.checksum):
            return False
        changed = (kept.marks == STRONG) & (strength.marks(threshold, 1 / self.drift) != STRONG)
        changed |= (kept.marks == WEAK) & (strength.marks(threshold, self.drift) == STRONG)
        left_out = (kept.columns[: A.height] < 0) & ~strength.is_dominant
        connections, nodes, entries = A.columns.mpi.sums(changed.sum(), left_out.sum(), len(A.indices))
        share = self.coarse_changes if depth else 0.0
        return connections <= share * entries and nodes <= share * A.columns.size


def _masses(groups: Aggregates, level: Level) -> Vector:
    """Each mode's mass on each aggregate: the sum over its nodes. Collective."""
    sums = np.zeros((groups.coarse.count + len(groups.halo.ghosts), level.masses.shape[1]))
    aggregation.add_by_aggregate(groups.columns, np.ascontiguousarray(level.masses), sums)
    return groups.halo.in_blocks(sums.shape[1]).add_to_owners(sums.reshape(-1)).reshape(-1, sums.shape[1])
