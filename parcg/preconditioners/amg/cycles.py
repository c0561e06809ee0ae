"""The V-cycle, and the cycle "auto", which is a W-cycle if the V-cycle proves weak on the coarse levels.

In a thin body, the coarse levels bend as a plate does, and a V-cycle loses accuracy on each of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from parcg.arrays import COLUMNS, REAL, Vector, zeros
from parcg.copies import changed
from parcg.kernels.multigrid import cycle
from parcg.kernels.vectors import combine
from parcg.matrix.algebra.bsr import ALL
from parcg.methods.cg import cg
from parcg.methods.krylov import Krylov, Until
from parcg.methods.preconditioner import Applying
from parcg.methods.spectrum import least_ritz_value
from parcg.parallel.noise import random_vector
from parcg.preconditioners.amg.level import Level, LevelOperator
from parcg.preconditioners.amg.parts import CoarseSolver, Smoother
from parcg.preconditioners.amg.transfer import Transfer


class Levels:
    """What a cycle works on. Level k has smoothers[k] and transfers[k], and the last has no transfer."""

    def __init__(self) -> None:
        self.smoothers: list[Smoother] = []
        self.transfers: list[Transfer] = []
        self.coarse_solver: CoarseSolver | None = None
        self.repeated: dict[int, TwoVisits] = {}


Cycle = Callable[[Levels, int, Vector], Vector]
"""From a hierarchy, a depth and a right-hand side there, to an approximate solution."""


def v_cycle(hierarchy: Levels, depth: int, b: Vector) -> Vector:
    """One V-cycle from `depth` down. The result is a work vector, which the next cycle overwrites."""
    return visit(v_cycle, hierarchy, depth, b)


def visit(coarser: Cycle, hierarchy: Levels, depth: int, b: Vector) -> Vector:
    """Smooth on one level, correct by the cycle `coarser` on the next, and smooth again."""
    if hierarchy.coarse_solver is not None and depth == len(hierarchy.smoothers):
        return hierarchy.coarse_solver.solve(b)
    smoother = hierarchy.smoothers[depth]
    smoother.presmooth(b)
    if depth < len(hierarchy.transfers):
        transfer = hierarchy.transfers[depth]
        transfer.prolong(coarser(hierarchy, depth + 1, transfer.restrict(smoother.r)), smoother.x)
    smoother.postsmooth(b)
    return smoother.x


@dataclass(frozen=True)
class WCycleParameters:
    """When the coarse levels are visited twice, and how."""

    tested_depth: int = 2
    """The V-cycle is tested from this level down, where that costs little."""
    lanczos_steps: int = 7
    weak: float = 0.2
    """The V-cycle is weak if the estimate of its least eigenvalue is below this. The largest is 1."""
    omega: float = 1.5
    """Multiplies each visit's correction. The cycle is definite for any value below 2."""
    deepest: int = 5
    """Deeper levels are visited once by the level above, since the number of visits doubles with each."""

    def may_repeat(self, level: Level, depth: int) -> bool:
        """With one mode a node, a second visit saves no more iterations than it costs."""
        is_solid = level.is_hermitian and level.S.dtype == REAL and level.modes.shape[2] > 1
        return is_solid and 0 < depth <= self.deepest


class TwoVisits:
    """Two steps of Richardson's iteration with a cycle B, which multiply the error by (I − ωBA)²."""

    def __init__(self, level: Level, omega: float) -> None:
        # A stays in double precision, since rounding it would change a thin body's bending energy.
        self._A, self._omega = (level.A.arrays, level.A.sides), omega
        m = level.S.shape[1]
        self._halo = level.halo.in_blocks(m)
        self._extended, self._r = zeros(m * level.A.width, REAL), zeros(m * level.A.height, REAL)
        self._x, self._ghosts = np.split(self._extended, [len(self._r)])

    def for_columns(self) -> "TwoVisits":
        extended, r = zeros(len(self._extended), COLUMNS), zeros(len(self._r), COLUMNS)
        return changed(self, _extended=extended, _r=r, _x=extended[: len(r)], _ghosts=extended[len(r) :])

    def solve(self, once: Callable[[Vector], Vector], b: Vector) -> Vector:
        """The result is a work vector, which the next call overwrites."""
        self._x[:] = once(b)
        self._ghosts[:] = self._halo.fetch(self._x)
        self._r[:] = b
        cycle.add_product(*self._A, ALL, -self._omega, self._extended, self._r)
        combine(self._omega, once(self._r), self._omega, self._x)
        return self._x


def v_or_w_cycle(hierarchy: Levels, depth: int, b: Vector) -> Vector:
    """As `v_cycle`, but with two visits to each level that is in `hierarchy.repeated`."""
    once = partial(visit, v_or_w_cycle, hierarchy, depth)
    return hierarchy.repeated[depth].solve(once, b) if depth in hierarchy.repeated else once(b)


def is_v_cycle_weak(hierarchy: Levels, level: Level, parameters: WCycleParameters) -> bool:
    """`level` is the one at the tested depth. Collective over its ranks."""
    A, B = LevelOperator(level), partial(v_cycle, hierarchy, parameters.tested_depth)
    r = np.empty(A.rows.count)
    A.multiply(B(random_vector(A.rows)), r)  # in the range of A, which may be singular
    _, steps = Krylov(A, cg, Applying(B), Until(parameters.lanczos_steps)).solve(r)
    return least_ritz_value(steps) < parameters.weak
