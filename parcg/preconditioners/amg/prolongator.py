"""The last stage of smoothed aggregation."""

from dataclasses import replace

from parcg.kernels.multigrid import aggregation
from parcg.preconditioners.amg.aggregation import Aggregates
from parcg.preconditioners.amg.bsr import ParBsr
from parcg.preconditioners.amg.level import Level

_OMEGA = 4 / 3  # over the spectral radius, the damping that leaves the coarse level the least energy
_LANCZOS_STEPS = 8
_HUB, _SHORT = 10, 100  # a hub's row is so many times the mean length, and longer than so many entries
# Of the largest block in its row of P. Smaller ones cost more in the Galerkin product than they save.
_SLIGHT, _SLIGHT_BLOCK = 0.05, 0.1


def jacobi_smoothed(level: Level, groups: Aggregates) -> ParBsr:
    """P = (I − ωA)T, truncated. A hub's row is not smoothed, since that would fill the coarse level."""
    A, (m, k) = level.A, level.modes.shape[1:]
    omega = _OMEGA if m * k == 1 else _OMEGA / level.spectral_radius(_LANCZOS_STEPS)
    entries = A.columns.mpi.total(len(A.indices))
    return _smoothed(level, groups, omega, max(_HUB * entries // A.columns.size, _SHORT))


def tentative(level: Level, groups: Aggregates) -> ParBsr:
    """T, which holds each aggregate's part of the modes."""
    return _smoothed(level, groups, 0.0, 0)


def _smoothed(level: Level, groups: Aggregates, omega: float, longest: int) -> ParBsr:
    A, slight = level.A, _SLIGHT if level.modes.shape[1:] == (1, 1) else _SLIGHT_BLOCK
    with A.columns.mpi.together():
        P = replace(A, columns=groups.coarse, ghosts=groups.halo.ghosts)
        P = P.room(A.height, len(A.indices) + A.height + 1, level.modes.shape[1:])
        T = groups.marks, groups.columns, level.modes.reshape(-1)
        aggregation.smooth_prolongator(A.arrays, *T, P.sides, omega, longest, slight, P.work(), P.arrays)
    return P.trimmed()
