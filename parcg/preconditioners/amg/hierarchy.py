"""Build the levels from the parts, and apply a cycle to them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.copies import changed
from parcg.matrix.linear_map import ParOperator
from parcg.methods.preconditioner import Preconditioner
from parcg.preconditioners.amg.adaptive import AdaptiveParameters
from parcg.preconditioners.amg.coarse import DenseInverse
from parcg.preconditioners.amg.complex_symmetric import RealCoarsening, UnitDiagonal
from parcg.preconditioners.amg.cycles import (
    Cycle,
    Levels,
    TwoVisits,
    WCycleParameters,
    is_v_cycle_weak,
    v_cycle,
    v_or_w_cycle,
)
from parcg.preconditioners.amg.level import Level, LevelOperator
from parcg.preconditioners.amg.locality import LocalityParameters
from parcg.preconditioners.amg.parts import Coarsening, CoarseSolver, Prolongator, Smoother
from parcg.preconditioners.amg.reuse import KeptProlongator, ReuseParameters
from parcg.preconditioners.amg.transfer import CoarseStep, coarser, coarser_within


@dataclass(frozen=True)
class Parts:
    """What a hierarchy is made of, and its own parameters."""

    coarsening: Coarsening
    smoother: Callable[[Level], Smoother]
    coarse_solver: Callable[[Level], CoarseSolver]
    cycle: Cycle
    coarsest: int = 0
    """A level of up to this many rows goes to `coarse_solver`."""
    dense_rows: int = 300
    """A level of up to this many rows, all on one rank, is inverted as a dense matrix."""
    max_depth: int = 25
    max_fill: float = 2.5
    """The most entries that a coarse level may have for each of the level above, before P is made sparser."""
    max_graph_fill: float = 1.0
    """The same for a scalar graph with no geometry, whose levels would go on filling up."""
    graph_terms: float = 4.0
    """In such a graph, an entry of PᴴAP is the sum of fewer terms than this. In a mesh, many paths meet."""
    slight_fill: float = 0.2
    """A level with at most this fraction of the finest level's entries is never too full."""
    reuse: ReuseParameters = field(default_factory=ReuseParameters)
    w_cycle: WCycleParameters = field(default_factory=WCycleParameters)
    adaptive: AdaptiveParameters = field(default_factory=AdaptiveParameters)
    locality: LocalityParameters = field(default_factory=LocalityParameters)

    def suited_to(self, level: Level) -> "Parts":
        if not level.is_complex_symmetric:
            return self
        smoother = partial(UnitDiagonal, self.smoother)
        return replace(self, coarsening=RealCoarsening(self.coarsening), smoother=smoother)


class Kept(NamedTuple):
    """What an update may reuse of one level."""

    reusable: Any = None
    """The coarsening's own."""
    prolongator: KeptProlongator | None = None
    is_sparser: bool = False
    """Whether P is the coarsening's sparser one."""
    was_reused: bool = False
    """Whether `prolongator` has served at least one update."""
    is_v_cycle_weak: bool | None = None
    """What the test of the V-cycle from this level has shown, if it was made."""


class _OnOtherRanks(CoarseSolver):
    """Ends the hierarchy on a rank that has no rows from here down."""

    def __init__(self, dtype: np.dtype) -> None:
        self.x = np.empty(0, dtype)

    def solve(self, b: Vector) -> Vector:
        return self.x


class Hierarchy(Levels, Preconditioner):
    """One cycle for a level's scaled matrix."""

    def __init__(self, finest: list[Level], parts: Parts, kept: list[Kept]) -> None:
        """`finest` holds one level, which is popped so that it is freed early. `kept` is for an update."""
        super().__init__()
        self.kept: list[Kept] = []
        self._parts = parts
        self._rows = LevelOperator(finest[0]).rows
        self.dtype = finest[0].S.dtype
        self.from_matrix = finest[0].is_hermitian
        mpi = self._rows.mpi
        repeatable: dict[int, Level] = {}
        is_weak = False
        with mpi.users_code():  # an error on a coarse level is at first known only to that level's ranks
            self._add_levels(finest, kept, repeatable)
            is_weak = self._tests_as_weak(repeatable)
        (weak_ranks,) = mpi.sums(is_weak)
        # Only the ranks of the coarsest level have seen all the levels.
        _, self.levels, self.notes = mpi.max((len(self.levels), self.levels, self.notes))
        if weak_ranks:
            with mpi.together():
                self.repeated = {k: TwoVisits(level, parts.w_cycle.omega) for k, level in repeatable.items()}
            self.notes += ('cycle="auto" chose a W-cycle, since the V-cycle is weak on the coarse levels',)

    def cycle(self, b: Vector) -> Vector:
        """M⁻¹b, in a work vector that the next call overwrites."""
        return self._parts.cycle(self, 0, b)

    def apply(self, r: Vector, z: Vector) -> None:
        z[:] = self.cycle(r)

    def update(self, A: ParOperator) -> Preconditioner | None:
        if not isinstance(A, LevelOperator) or A.rows != self._rows:
            return None
        return Hierarchy([A.level], self._parts, self.kept)

    def for_columns(self, A: ParOperator) -> Preconditioner | None:
        smoothers = [each.for_columns() for each in self.smoothers]
        if None in smoothers or self._parts.cycle not in (v_cycle, v_or_w_cycle):
            return None
        return changed(
            self,
            smoothers=smoothers,
            transfers=[each.for_columns() for each in self.transfers],
            coarse_solver=self.coarse_solver and self.coarse_solver.for_columns(),
            repeated={depth: each.for_columns() for depth, each in self.repeated.items()},
        )

    def _tests_as_weak(self, repeatable: dict[int, Level]) -> bool:
        """Whether this rank has found the V-cycle weak. A refresh that keeps P keeps the verdict too."""
        depth = self._parts.w_cycle.tested_depth
        if depth not in repeatable or depth >= len(self.kept):
            return False
        is_weak = self.kept[depth].is_v_cycle_weak
        if is_weak is None:
            is_weak = is_v_cycle_weak(self, repeatable[depth], self._parts.w_cycle)
            self.kept[depth] = self.kept[depth]._replace(is_v_cycle_weak=is_weak)
        return is_weak

    def _add_levels(self, finest: list[Level], kept: list[Kept], repeatable: dict[int, Level]) -> None:
        """`repeatable` gets the levels that a W-cycle would visit twice."""
        level = finest.pop()
        parts = self._parts.suited_to(level)
        # Keeping P costs time and memory, so it waits until an update shows that the values change slowly.
        changes_slowly = False
        for depth in range(parts.max_depth + 1):
            if depth:
                restricted = level.on_its_ranks()
                if restricted is None:
                    self.coarse_solver = _OnOtherRanks(level.S.dtype)
                    return
                level = restricted
                del restricted
            self.levels += (level.size(),)
            self.coarse_solver = self._solver_if_small(level)
            if self.coarse_solver is not None:
                return

            if parts.cycle is v_or_w_cycle and parts.w_cycle.may_repeat(level, depth):
                repeatable[depth] = level
            level.uses_unsmoothed_prolongator = bool(self.kept) and self.kept[-1].is_sparser
            old = kept[depth] if depth < len(kept) else Kept()
            if old.prolongator is not None and old.prolongator.suits(level, depth, parts.reuse):
                changes_slowly = True
                self.smoothers.append(parts.smoother(level))
                self.kept.append(old._replace(was_reused=True))
                level, transfer, _ = old.prolongator.coarser(level)
                self.transfers.append(transfer)
                continue

            given = parts.coarsening.coarsen(level, depth, old.reusable) if depth < parts.max_depth else None
            self.smoothers.append(parts.smoother(level))
            if given is None:
                if not parts.coarsening.smoother_suffices(level):
                    rows = self.levels[-1].rows
                    self.notes += (f"coarsening stalled at {rows:,} rows, which are only smoothed",)
                return
            if given.reusable is not old.reusable:
                kept = []  # the coarse unknowns are new, so nothing deeper fits them
            if depth == 0:
                changes_slowly = bool(kept) and (old.prolongator is None or old.was_reused)
            level = self._add_transfer(level, given, changes_slowly and given.weigh is not None)
            del given  # it holds the finer level

    def _solver_if_small(self, level: Level) -> CoarseSolver | None:
        rows, _, ranks = self.levels[-1]
        if rows <= self._parts.dense_rows and ranks <= 1:
            return DenseInverse(level)
        return self._parts.coarse_solver(level) if rows <= self._parts.coarsest else None

    def _add_transfer(self, fine: Level, given: Prolongator, keep: bool) -> Level:
        """Returns the coarse level. With `keep`, a later update can use the same P."""
        step = self._coarser_within_fill(fine, given, keep)
        is_sparser = step is None or fine.uses_unsmoothed_prolongator
        if step is None:
            assert given.sparser is not None
            given = given._replace(P=given.sparser())
            step = coarser(fine, given, keep)
        self.kept.append(
            Kept(given.reusable, KeptProlongator(fine, given, step) if keep else None, is_sparser)
        )
        self.transfers.append(step.transfer)
        return step.level

    def _coarser_within_fill(self, fine: Level, given: Prolongator, keep: bool) -> CoarseStep | None:
        """None, if the sparser P is needed. A graph with no geometry would have dense coarse levels."""
        if given.sparser is None:
            return coarser(fine, given, keep)
        parts, is_scalar = self._parts, fine.modes.shape[1:] == (1, 1)

        def most_entries(terms: float) -> float:
            fill = parts.max_graph_fill if is_scalar and terms < parts.graph_terms else parts.max_fill
            return max(fill * self.levels[-1].entries, parts.slight_fill * self.levels[0].entries)

        return None if fine.uses_unsmoothed_prolongator else coarser_within(most_entries, fine, given, keep)
