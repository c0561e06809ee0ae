"""The default coarsening (Vaněk, Mandel and Brezina 1996)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.preconditioners.amg.aggregation import Aggregates, aggregate
from parcg.preconditioners.amg.bsr import ParBsr
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Coarsening, Prolongator
from parcg.preconditioners.amg.prolongator import jacobi_smoothed, tentative
from parcg.preconditioners.amg.strength import STRONG, WEAK, Strength

_WORTHWHILE = 0.9  # the most of a level's nodes that the next may have
# A Galerkin product blurs anisotropy over many small entries, so coarse levels have a higher threshold.
_COARSE_RISE, _COARSE_THRESHOLD = 2.5, 0.25
_DRIFT = 4.0  # the factor by which a connection may cross the threshold before its aggregate no longer fits
_COARSE_MISFITS = 0.01  # on coarse levels, about this share of the connections always hovers about it


@dataclass(frozen=True)
class SmoothedAggregation(Coarsening):
    """Three stages, each of which can be replaced. `refresh` reuses the aggregates."""

    threshold: float
    strength: Callable[[Level], Strength] = Strength
    aggregation: Callable[[Level, Strength, float], Aggregates] = aggregate
    prolongator: Callable[[Level, Aggregates], ParBsr] = jacobi_smoothed

    def coarsen(self, level: Level, depth: int, kept: Any) -> Prolongator | None:
        strength, groups, (m, k) = self.strength(level), kept, level.modes.shape[1:]
        theta = max(self.threshold, min(_COARSE_RISE * self.threshold, _COARSE_THRESHOLD) if depth else 0.0)
        if kept is None or not _still_fit(kept, level, strength, theta, _COARSE_MISFITS if depth else 0.0):
            groups = self.aggregation(level, strength, theta)
        del strength  # lowers the peak of memory
        fine, coarse = level.A.columns.size, groups.coarse.size
        if not 0 < coarse <= _WORTHWHILE * fine or k * coarse > m * fine:
            return None
        P, weigh = self.prolongator(level, groups), partial(_masses, groups)
        sparser = partial(tentative, level, groups)
        return Prolongator(P, groups.halo, weigh(level), reusable=groups, sparser=sparser, weigh=weigh)


def _masses(groups: Aggregates, level: Level) -> Vector:
    members, count = groups.columns[: level.A.height] + 1, groups.coarse.count + len(groups.halo.ghosts)
    sums = (np.bincount(members, mass, count + 1)[1:].astype(float) for mass in level.masses.T)
    return np.column_stack([groups.halo.add_to_owners(each) for each in sums])


def _still_fit(kept: Aggregates, level: Level, strength: Strength, theta: float, share: float) -> bool:
    """Whether no more than a `share` of the connections, or of the nodes, have changed character."""
    A, mpi = level.A, level.A.columns.mpi
    if mpi.any(kept.block != level.modes.shape[1:] or kept.pattern != A.pattern):
        return False
    changed = (kept.marks == STRONG) & (strength.marks(theta, 1 / _DRIFT) != STRONG)
    changed |= (kept.marks == WEAK) & (strength.marks(theta, _DRIFT) == STRONG)
    missed = (kept.columns[: A.height] < 0) & ~strength.is_dominant
    connections, nodes, entries = mpi.sums(changed.sum(), missed.sum(), len(A.indices))
    return connections <= share * entries and nodes <= share * A.columns.size
