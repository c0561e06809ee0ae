"""The default coarsening (Vaněk, Mandel and Brezina 1996)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from parcg.arrays import Vector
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
    max_ratio: float = 0.9
    """Coarsening stops if the next level would have more than this fraction of the nodes."""
    drift: float = 4.0
    """A connection has changed, for a refresh, once it has crossed the threshold by this factor."""
    coarse_changes: float = 0.01
    """The fraction of a coarse level's connections that may change. About so many are always borderline."""
    short_rows: float = 9.5
    """The mean row length up to which a scalar finest level is one of finite volumes, or a graph."""
    even_share: float = 0.8
    """Such a level is uneven if fewer than this share of its connections are strong."""
    uneven_factor: float = 5.0
    """Multiplies the threshold on an uneven level, and on a scalar one that gets the tentative P.

    A node there has few paths to its root, so one middling connection in an aggregate slows the whole cycle.
    """
    max_uneven_threshold: float = 0.5
    """`uneven_factor` raises the threshold no further than this."""
    uneven_rises: float = 0.15
    """The fraction that may become strong under a raised threshold, where many are nearly so."""

    def coarsen(self, level: Level, depth: int, kept: Any) -> Prolongator | None:
        strength = self.strength(level)
        groups = kept
        if kept is None or not self._still_fit(kept, level, strength, depth):
            groups = self.aggregation(level, strength, self._thresholds(level, strength, depth)[1])
        del strength  # lowers the peak of memory
        m, k = level.modes.shape[1:]
        fine, coarse = level.A.columns.size, groups.coarse.size
        if not 0 < coarse <= self.max_ratio * fine or k * coarse > m * fine:
            return None
        weigh = partial(_masses, groups)
        sparser = None if level.uses_unsmoothed_prolongator else partial(tentative, level, groups)
        P = (tentative if level.uses_unsmoothed_prolongator else self.prolongator)(level, groups)
        return Prolongator(P, groups.halo, weigh(level), reusable=groups, sparser=sparser, weigh=weigh)

    def smoother_suffices(self, level: Level) -> bool:
        return not level.A.columns.mpi.any(not self.strength(level).is_dominant.all())

    def _thresholds(self, level: Level, strength: Strength, depth: int) -> tuple[float, float]:
        """The usual threshold at this depth, and the one for this level, which may be higher. Collective."""
        usual = min(self.coarse_factor * self.threshold, self.max_coarse_threshold) if depth else 0.0
        usual = max(usual, self.threshold)
        raised = max(usual, min(self.uneven_factor * self.threshold, self.max_uneven_threshold))
        is_scalar = level.modes.shape[1:] == (1, 1)
        is_raised = is_scalar and (
            level.uses_unsmoothed_prolongator or (not depth and self._is_uneven(level, strength))
        )
        return usual, raised if is_raised else usual

    def _is_uneven(self, level: Level, strength: Strength) -> bool:
        """Collective."""
        rows, entries, _ = level.size()
        if entries > self.short_rows * rows:
            return False
        strong = level.A.columns.mpi.total(int(np.count_nonzero(strength.marks(self.threshold) == STRONG)))
        return strong < self.even_share * (entries - rows)

    def _still_fit(self, kept: Aggregates, level: Level, strength: Strength, depth: int) -> bool:
        """Whether few connections have changed strength, and few nodes that were left out now need P."""
        A = level.A
        if A.columns.mpi.any(kept.block != level.modes.shape[1:] or kept.pattern != A.checksum):
            return False
        usual, threshold = self._thresholds(level, strength, depth)
        fallen = (kept.marks == STRONG) & (strength.marks(usual, 1 / self.drift) != STRONG)
        risen = (kept.marks == WEAK) & (strength.marks(threshold, self.drift) == STRONG)
        left_out = (kept.columns[: A.height] < 0) & ~strength.is_dominant
        counts = (int(np.count_nonzero(each)) for each in (fallen, risen, left_out))
        falls, rises, nodes, entries = A.columns.mpi.sums(*counts, len(A.indices))
        if threshold > usual and rises <= self.uneven_rises * entries:
            rises = 0
        share = self.coarse_changes if depth else 0.0
        return falls + rises <= share * entries and nodes <= share * A.columns.size


def _masses(groups: Aggregates, level: Level) -> Vector:
    """Each mode's mass on each aggregate: the sum over its nodes. Collective."""
    sums = np.empty((groups.coarse.count + len(groups.halo.ghosts), level.masses.shape[1]))
    bins = np.add(groups.columns[: len(level.masses)], 1, dtype=np.intp)  # bin 0 is for no aggregate
    for total, masses in zip(sums.T, level.masses.T, strict=True):
        total[:] = np.bincount(bins, masses, len(sums) + 1)[1:]
    return groups.halo.in_blocks(sums.shape[1]).add_to_owners(sums.reshape(-1)).reshape(-1, sums.shape[1])
