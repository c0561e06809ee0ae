"""The last stage of smoothed aggregation."""

from dataclasses import replace

import numpy as np

from parcg.kernels.multigrid import aggregation
from parcg.preconditioners.amg.aggregation import Aggregates
from parcg.preconditioners.amg.bsr import INDEX, ParBsr
from parcg.preconditioners.amg.level import Level

_OMEGA = 4 / 3  # over the spectral radius, the damping that leaves the coarse level the least energy
_LANCZOS_STEPS = 8
_HUB, _SHORT = 10, 100  # a hub's row is so many times the mean length, and longer than so many entries
_MOST_FILL = 1.1  # the entries of a coarse level over those of the one above
_MOST_BLOCK_FILL = 2.5  # the same with several modes, where T alone converges far worse
_SAMPLE = 200  # coarse rows, from which that is estimated


def jacobi_smoothed(level: Level, groups: Aggregates) -> ParBsr:
    """P = (I − ωA)T, where the tentative prolongator T holds each aggregate's part of the modes.

    Smoothing would fill the coarse level through a hub, or on a graph with no geometry. There, P is T.
    """
    A, (m, k), mpi = level.A, level.modes.shape[1:], level.A.columns.mpi
    omega = _OMEGA if m * k == 1 else _OMEGA / level.spectral_radius(_LANCZOS_STEPS)
    entries = mpi.total(len(A.indices))
    P = _smoothed(level, groups, omega, max(_HUB * entries // A.columns.size, _SHORT))
    counted, rows = mpi.sums(_galerkin_entries(A, P), P.width)
    coarse = counted * groups.coarse.size / rows  # a coarse row that spans ranks is counted on each
    return (
        P
        if coarse <= (_MOST_FILL if m * k == 1 else _MOST_BLOCK_FILL) * entries
        else _smoothed(level, groups, omega, 0)
    )


def _smoothed(level: Level, groups: Aggregates, omega: float, longest: int) -> ParBsr:
    A = level.A
    with A.columns.mpi.together():
        P = replace(A, columns=groups.coarse, ghosts=groups.halo.ghosts)
        P = P.room(A.height, len(A.indices) + A.height + 1, level.modes.shape[1:])
        tentative = groups.marks, groups.columns, level.modes.reshape(-1)
        aggregation.smooth_prolongator(A.arrays, *tentative, P.sides, omega, longest, P.work(), P.arrays)
    return P.trimmed()


def _galerkin_entries(A: ParBsr, P: ParBsr) -> float:
    """An estimate of this rank's blocks in PᴴAP, from evenly spaced rows of it."""
    stride = max(1, P.width // _SAMPLE)
    seen = np.zeros(P.width, INDEX)
    sampled = np.flatnonzero(P.indices % INDEX(stride) == 0)
    sampled = sampled[np.argsort(P.indices[sampled], kind="stable")]
    rows = np.searchsorted(P.indptr, sampled.astype(INDEX), side="right") - 1
    counted = aggregation.count_coarse(P.indices[sampled], rows, A.arrays[:2], P.arrays[:2], seen)
    # Entries in other ranks' columns could not be followed, and lead to at least as many.
    return stride * counted * len(A.indices) / max(np.count_nonzero(A.indices < A.height), 1)
