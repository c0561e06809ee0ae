"""Build the levels from the parts, and apply a cycle to them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import block_rows, cycle
from parcg.preconditioners.amg.aggregation import COARSEST_ROWS
from parcg.preconditioners.amg.bsr import side
from parcg.preconditioners.amg.dense import DenseInverse
from parcg.preconditioners.amg.frozen import Frozen
from parcg.preconditioners.amg.galerkin import estimated_entries, galerkin
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Coarsening, CoarseSolver, Prolongator, Smoother
from parcg.preconditioners.amg.strength import Strength
from parcg.preconditioners.amg.transfer import Transfer
from parcg.preconditioners.base import FusedPreconditioner

_MOST_LEVELS = 25
# The entries of a coarse level over those of the one above. With several modes, T alone converges far worse.
_MOST_FILL, _MOST_BLOCK_FILL = 1.1, 2.5

Cycle = Callable[["Hierarchy", int, Vector], Vector]
"""From a hierarchy, a depth and a right-hand side there, to an approximate solution."""


class Parts(NamedTuple):
    coarsening: Coarsening
    smoother: Callable[[Level], Smoother]
    coarse_solver: Callable[[Level], CoarseSolver]
    cycle: Cycle
    coarsest: int = 0


class Kept(NamedTuple):
    """What a refresh gets back of one level."""

    reusable: Any = None
    frozen: Frozen | None = None
    fills: bool = False


def coarser(fine: Level, given: Prolongator) -> tuple[Level, Transfer]:
    """The Galerkin coarse level, and the way there and back. Collective."""
    A, R = galerkin(fine.A, fine.halo, given.P, given.halo)
    level = Level.with_modes(A, given.modes) if given.masses is None else Level.of_aggregates(A, given.masses)
    level.is_hermitian = fine.is_hermitian
    block_rows.scale(R.arrays, R.sides, given.halo.extended(level.S).reshape(-1), np.empty(0, level.S.dtype))
    return level, Transfer(R, given.halo, fine.S.dtype)


class _Elsewhere(CoarseSolver):
    """Ends the hierarchy on a rank that has no rows from here down."""

    def __init__(self, dtype: np.dtype) -> None:
        self._x = np.empty(0, dtype)

    def solve(self, b: Vector) -> Vector:
        return self._x


class Hierarchy(FusedPreconditioner):
    """Level k has smoothers[k] and transfers[k]. The last has only a smoother, or the coarse solver."""

    finest: Any = None
    """What made the finest level, if a refresh can use it again."""
    origin = ""
    """Its options."""

    def __init__(self, finest: Callable[[], Level], parts: Parts, kept: list[Kept]) -> None:
        """`kept` is an earlier hierarchy's own. The finest level is made here, to be freed early."""
        self.smoothers: list[Smoother] = []
        self.transfers: list[Transfer] = []
        self.coarse_solver: CoarseSolver | None = None
        self.kept: list[Kept] = []
        self.sizes: list[tuple[int, int, int]] = []
        """The rows, the entries and the active ranks of each level."""
        levels = [level := finest()]
        self.dtype, self._cycle, mpi = level.S.dtype, parts.cycle, level.A.columns.mpi
        self._scaling = level.S.reshape(-1), side(level.S.shape[1])
        self._order, self.from_matrix = level.order, level.is_hermitian
        if level.order is not None:
            self.notes = ("multigrid has renumbered each rank's nodes, whose neighbours lay far apart",)
            self._b = np.empty(level.S.shape[0] * level.S.shape[1], self.dtype)
        del level
        with mpi.users_code():  # an error on a coarse level is at first known only to its own ranks
            self._descend(levels, parts, kept)
        mpi.sums()
        _, self.sizes, self.notes = mpi.max((len(self.sizes), self.sizes, self.notes))

    def _descend(self, finest: list[Level], parts: Parts, kept: list[Kept]) -> None:
        level, self._fills, is_settled = finest.pop(), False, False
        for depth in range(_MOST_LEVELS + 1):
            if (own := level.on_its_ranks() if depth else level) is None:
                self.coarse_solver = _Elsewhere(level.S.dtype)
                break
            level, mpi = own, own.A.columns.mpi
            del own
            rows, ranks = level.S.shape[1] * level.A.columns.size, mpi.total(level.A.height > 0)
            self.sizes.append((rows, mpi.total(level.A.values.size), ranks))
            if (is_tiny := rows <= COARSEST_ROWS and ranks <= 1) or rows <= parts.coarsest:
                self.coarse_solver = DenseInverse(level) if is_tiny else parts.coarse_solver(level)
                break
            old = kept[depth] if depth < len(kept) else Kept()
            if old.frozen is not None and old.frozen.serves(level, depth):
                self.smoothers.append(parts.smoother(level))
                self.kept.append(old)
                (level, transfer), self._fills, is_settled = old.frozen.coarser(level), old.fills, True
                self.transfers.append(transfer)
                continue
            given = parts.coarsening.coarsen(level, depth, old.reusable) if depth < _MOST_LEVELS else None
            self.smoothers.append(parts.smoother(level))
            if given is None:
                if mpi.any(not Strength(level).is_dominant.all()):
                    self.notes += (f"coarsening stalled at {rows:,} rows, which are only smoothed",)
                break
            kept = kept if given.reusable is old.reusable else []
            if not depth:  # freezing costs time and memory, so it waits for values that change slowly
                is_settled = bool(kept) and (old.frozen is None or old.frozen.uses > 0)
            given, coarse, transfer = self._bounded_coarser(level, given)
            frozen = Frozen(level, given, coarse) if is_settled and given.weigh is not None else None
            self.kept.append(Kept(given.reusable, frozen, self._fills))
            self.transfers.append(transfer)
            level = coarse
            del given, coarse

    def _bounded_coarser(self, fine: Level, given: Prolongator) -> tuple[Prolongator, Level, Transfer]:
        """A graph with no geometry fills its coarse levels. From the first that does, P is sparser."""
        if given.sparser is None:
            return given, *coarser(fine, given)
        most = (_MOST_FILL if fine.modes.shape[1:] == (1, 1) else _MOST_BLOCK_FILL) * self.sizes[-1][1]
        if not self._fills and estimated_entries(fine.A, given.P) <= most:
            level, transfer = coarser(fine, given)
            if fine.A.columns.mpi.total(level.A.values.size) <= most:
                return given, level, transfer
            del level, transfer
        self._fills, given = True, given._replace(P=given.sparser())
        return given, *coarser(fine, given)

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        b = z if self._order is None else self._b
        rr = cycle.enter(*self._scaling, self._order, r, alpha, z, b)
        return rr, cycle.leave(*self._scaling, self._order, self._cycle(self, 0, b), b, z)

    @property
    def table(self) -> str:
        lines = [f"{'level':>5} {'rows':>14} {'entries':>16} {'ranks':>7}"]
        lines += ["{:5} {:14,} {:16,} {:7,}".format(depth, *size) for depth, size in enumerate(self.sizes)]
        entries = [size[1] for size in self.sizes]
        return "\n".join([*lines, f"operator complexity {sum(entries) / (entries[0] or 1):.2f}"])
