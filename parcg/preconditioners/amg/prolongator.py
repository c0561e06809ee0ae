"""The prolongator from the aggregates: the last stage of smoothed aggregation."""

from dataclasses import dataclass, replace

import numpy as np

from parcg.kernels.multigrid import prolongation
from parcg.matrix.algebra.bsr import INDEX, ParBsr
from parcg.preconditioners.amg.aggregation import Aggregates
from parcg.preconditioners.amg.level import Level


@dataclass(frozen=True)
class JacobiSmoothing:
    """P = (I − ωA)T for the tentative prolongator T, with its small entries dropped."""

    omega: float = 4 / 3
    """ω is this over A's spectral radius, which is not estimated for a scalar problem: there ω is this."""
    wide_omega: float = 1.8
    """Replaces `omega` in a scalar row with many strong connections, where more smoothing pays."""
    few_connections: int = 4
    """A row with more strong connections than this gets `wide_omega`."""
    lanczos_steps: int = 8
    """For the spectral radius."""
    dense_row_factor: int = 10
    """A row this many times longer than the mean is not smoothed, since it would fill the coarse level."""
    dense_row_entries: int = 100
    """A row of up to this many entries is smoothed in any case."""
    truncation: float = 0.1
    """Entries below this fraction of their row's largest cost more in PᴴAP than they save in iterations."""

    def __call__(self, level: Level, groups: Aggregates) -> ParBsr:
        """Collective."""
        omegas = self.omega, self.wide_omega
        if level.modes.shape[1:] != (1, 1):
            omega = self.omega / level.spectral_radius(self.lanczos_steps)
            omegas = omega, omega
        entries = level.size().entries // level.S.shape[1] ** 2
        longest = max(self.dense_row_factor * entries // level.A.columns.size, self.dense_row_entries)
        return _smoothed(level, groups, omegas, self.few_connections, longest, self.truncation)


jacobi_smoothed = JacobiSmoothing()


def tentative(level: Level, groups: Aggregates) -> ParBsr:
    """T, whose columns are the near null vectors restricted to each aggregate."""
    return _smoothed(level, groups, (0.0, 0.0), 0, 0, 0.0)


def _smoothed(
    level: Level, groups: Aggregates, omegas: tuple[float, float], few: int, longest: int, truncation: float
) -> ParBsr:
    A = level.A
    with level.allocating():
        P = replace(A, columns=groups.coarse, ghosts=groups.halo.ghosts)
        P = P.room(A.height, len(A.indices) + A.height + 2, level.modes.shape[1:])
        limits = longest, truncation
        if level.modes.shape[1:] == (1, 1):
            T = groups.columns, np.where(groups.columns >= 0, level.modes.reshape(-1), 0.0)
            work = *P.work(), np.empty(longest + 1, INDEX)
            prolongation.smooth_scalars(A.arrays, groups.marks, T, omegas, few, *limits, work, P.arrays)
        else:
            T = groups.columns, level.modes.reshape(-1)
            prolongation.smooth_blocks(A.arrays, T, P.sides, omegas[0], *limits, P.work(), P.arrays)
    return P.trimmed()
