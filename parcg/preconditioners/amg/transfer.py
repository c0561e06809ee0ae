"""From one level to the next: the coarse matrix, and restriction and prolongation for the cycle."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from parcg.arrays import COLUMNS, Vector, zeros
from parcg.copies import changed
from parcg.kernels.multigrid import block_rows, cycle, quads
from parcg.matrix.algebra.bsr import ALL, INDEX, ParBsr
from parcg.matrix.algebra.galerkin import GalerkinPlan
from parcg.parallel.halo import Scatter
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Prolongator


class Transfer:
    """Stores only R = Pᴴ, whose long rows are faster both ways. `halo` is for P's ghost columns."""

    def __init__(self, R: ParBsr, halo: Scatter, dtype: np.dtype, is_exact: bool) -> None:
        k = R.values.shape[1]
        stored = R.values.dtype if is_exact else R.single
        if R.values.shape[1:] == (1, 1):
            count = int(((R.lengths + 3) >> 2).sum())
            arrays = np.empty(count, INDEX), np.empty(4 * count, INDEX), np.empty(4 * count, stored)
            quads.pack(R.arrays, arrays)
            self._restrict = partial(quads.add_product, arrays)
            self._prolong = partial(quads.add_adjoint_product, arrays)
        else:
            arrays = R.indptr, R.indices, R.values.astype(stored, copy=False).reshape(-1)
            self._restrict = partial(cycle.add_product, arrays, R.sides, ALL, 1.0)
            self._prolong = partial(cycle.add_adjoint_product, arrays, R.sides)
        self.halo = halo.in_blocks(k)
        self._extended = zeros(k * R.height, dtype)
        owned = k * (R.height - len(halo.ghosts))
        self._own, self._ghosts = self._extended[:owned], self._extended[owned:]

    def for_columns(self) -> "Transfer":
        extended, owned = zeros(len(self._extended), COLUMNS), len(self._own)
        return changed(self, _extended=extended, _own=extended[:owned], _ghosts=extended[owned:])

    def restrict(self, r: Vector) -> Vector:
        """Rr, in a work vector that `prolong` overwrites."""
        self._extended.fill(0.0)
        self._restrict(r, self._extended)
        return self.halo.add_to_owners(self._extended)

    def prolong(self, coarse: Vector, x: Vector) -> None:
        """x += Rᴴ·coarse."""
        if not self.halo.is_empty:
            self._own[:] = coarse
            self._ghosts[:] = self.halo.fetch(coarse)
            coarse = self._extended
        self._prolong(coarse, x)


class CoarseStep(NamedTuple):
    level: Level
    transfer: Transfer
    plan: GalerkinPlan | None = None


def coarser(fine: Level, given: Prolongator, keep_plan: bool = False) -> CoarseStep:
    """The Galerkin coarse level, and the transfer operators to and from it. Collective."""
    step = coarser_within(None, fine, given, keep_plan)
    assert step is not None
    return step


def coarser_within(
    most_entries: Callable[[float], float] | None, fine: Level, given: Prolongator, keep_plan: bool
) -> CoarseStep | None:
    """`coarser`, or None if the level would have over `most_entries(the mean terms in an entry)` entries."""
    plan = GalerkinPlan(given.P, fine.halo, given.halo, fine.size().entries)
    limit = None
    if most_entries is not None:
        entries, terms = plan.estimate(fine.A)
        limit = most_entries(terms)
        if entries > limit:
            return None
    A = plan.product(fine.A, fine.is_hermitian)
    R = replace(plan.R, values=plan.R.values.copy()) if keep_plan else plan.R  # it is scaled in place below
    kept = plan if keep_plan else None
    del plan  # lowers the peak of memory
    level = coarse_level(A, fine, given.masses, given.modes)
    if limit is not None and level.size().entries > limit:
        return None
    block_rows.scale(R.arrays, *R.sides, given.halo.extended(level.S).reshape(-1), np.empty(0, level.S.dtype))
    return CoarseStep(level, Transfer(R, given.halo, fine.S.dtype, given.is_exact), kept)


def coarse_level(
    A: ParBsr, fine: Level, masses: Vector | None, modes: Vector | None, halo: Scatter | None = None
) -> Level:
    """The level for A = PᴴAP, which is scaled in place. `halo` is its own, if that is known. Collective."""
    if masses is None:
        level = Level.with_modes(A, modes, halo, fine.is_complex_symmetric)
    else:
        level = Level.of_aggregates(A, masses, halo, fine.is_complex_symmetric)
    level.is_hermitian = fine.is_hermitian
    return level
