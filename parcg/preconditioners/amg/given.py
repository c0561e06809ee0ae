"""A hierarchy that starts from the caller's prolongator, such as that of a mesh refinement."""

from typing import Any

import numpy as np

from parcg.errors import InputError
from parcg.matrix.algebra.bsr import from_rectangular
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.halo import Scatter
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.modes import nodal_modes
from parcg.preconditioners.amg.parts import Coarsening, Prolongator


class GivenProlongator(Coarsening):
    """P on the finest level, and `below` on the others. P's own near null space is the coarse level's."""

    def __init__(self, P: ParMatrix, below: Coarsening) -> None:
        self._P, self._below = P, below

    def coarsen(self, level: Level, depth: int, kept: Any) -> Prolongator | None:
        return self._below.coarsen(level, depth, kept) if depth else prolongator_of(self._P, level)

    def smoother_suffices(self, level: Level) -> bool:
        return self._below.smoother_suffices(level)


def prolongator_of(P: ParMatrix, level: Level) -> Prolongator:
    """The caller's P, in the level's format and scaling. Collective."""
    m = level.S.shape[1]
    mpi = level.A.columns.mpi
    is_wrong_type = P.dtype.kind == "c" and level.S.dtype.kind != "c"
    if mpi.any(P.rows.count != m * level.A.height or is_wrong_type):
        raise InputError("the prolongator must have A's rows, split as they are, and be real if A is")
    k = 1 if mpi.any(P.columns.count % m) else m
    with level.allocating():
        blocks = from_rectangular(P, m, k, level.S.dtype)
        # P must lead to the level's scaled unknowns.
        R = (np.linalg.pinv(level.S) if m > 1 else 1 / level.S).repeat(blocks.lengths, axis=0)
        blocks.values[:] = R @ blocks.values if m > 1 else R * blocks.values
    mpi.require_same(near_nullspace=P.near_nullspace is not None)
    modes = nodal_modes(P.near_nullspace, P.columns, k, level.S.dtype)
    return Prolongator(blocks, Scatter(blocks.columns, blocks.ghosts), modes=modes)
