"""A hierarchy that starts from the caller's prolongator, such as that of a mesh refinement."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.errors import InputError
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.halo import Scatter
from parcg.preconditioners.amg.bsr import from_blocks, ghost_nodes
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.modes import nodal_modes
from parcg.preconditioners.amg.parts import Coarsening, Prolongator


class GivenProlongator(Coarsening):
    """P on the finest level, and `below` on the others. P's own near null space is the coarse level's."""

    def __init__(self, P: ParMatrix, below: Coarsening) -> None:
        self._P, self._below = P, below

    def coarsen(self, level: Level, depth: int, kept: Any) -> Prolongator | None:
        return self._below.coarsen(level, depth, kept) if depth else prolongator_of(self._P, level)


def prolongator_of(P: ParMatrix, level: Level) -> Prolongator:
    """Collective."""
    m, mpi = level.S.shape[1], level.A.columns.mpi
    if mpi.any(P.rows.count != m * level.A.height or P.dtype.kind == "c" != level.S.dtype.kind):
        raise InputError("the prolongator must have A's rows, split as they are, and be real if A is")
    k = 1 if mpi.any(P.columns.count % m) else m
    nodes = P.columns.scaled(1, k)
    with mpi.together():
        i, j, values = P.extended_entries()
        ghosts, places = ghost_nodes(P, k)
        j, shape = (
            np.append(np.arange(P.columns.count), places)[j],
            (P.rows.count, k * (nodes.count + len(ghosts))),
        )
        blocks = from_blocks(sp.csr_array((values.astype(level.S.dtype), (i, j)), shape), m, k, nodes, ghosts)
        # Into the level's scaled unknowns.
        R = (np.linalg.pinv(level.S) if m > 1 else 1 / level.S).repeat(np.diff(blocks.indptr), axis=0)
        blocks.values[:] = R @ blocks.values if m > 1 else R * blocks.values
    modes = nodal_modes(P.near_nullspace, P.columns, k, level.S.dtype)
    return Prolongator(blocks, Scatter(nodes, ghosts), modes=modes)
