"""The last stage of smoothed aggregation."""

from dataclasses import replace

from parcg.kernels.multigrid import aggregation
from parcg.preconditioners.amg.aggregation import Aggregates
from parcg.preconditioners.amg.bsr import ParBsr
from parcg.preconditioners.amg.level import Level

_OMEGA = 4 / 3  # over the spectral radius, the damping that leaves the coarse level the least energy
_LANCZOS_STEPS = 8


def jacobi_smoothed(level: Level, groups: Aggregates) -> ParBsr:
    """P = (I − ωA)T, where the tentative prolongator T holds each aggregate's part of the modes."""
    A, (m, k) = level.A, level.modes.shape[1:]
    omega = _OMEGA if m * k == 1 else _OMEGA / level.spectral_radius(_LANCZOS_STEPS)
    with A.columns.mpi.together():
        P = replace(A, columns=groups.coarse, ghosts=groups.halo.ghosts)
        P = P.room(A.height, len(A.indices) + A.height + 1, (m, k))
        tentative = groups.marks, groups.columns, level.modes.reshape(-1)
        aggregation.smooth_prolongator(A.arrays, *tentative, P.sides, omega, P.work(), P.arrays)
    return P.trimmed()
