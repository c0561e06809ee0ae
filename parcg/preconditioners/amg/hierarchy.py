"""Build the levels from the parts, and apply a cycle to them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from parcg.arrays import Vector
from parcg.kernels.multigrid import block_rows, cycle
from parcg.preconditioners.amg.aggregation import COARSEST_ROWS
from parcg.preconditioners.amg.bsr import side
from parcg.preconditioners.amg.galerkin import galerkin
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Coarsening, CoarseSolver, Prolongator, Smoother
from parcg.preconditioners.amg.strength import Strength
from parcg.preconditioners.amg.transfer import Transfer
from parcg.preconditioners.base import FusedPreconditioner

_MOST_LEVELS = 25

Cycle = Callable[["Hierarchy", int, Vector], Vector]
"""From a hierarchy, a depth and a right-hand side there, to an approximate solution."""


class Parts(NamedTuple):
    coarsening: Coarsening
    smoother: Callable[[Level], Smoother]
    coarse_solver: Callable[[Level], CoarseSolver]
    cycle: Cycle


def coarser(fine: Level, given: Prolongator) -> tuple[Level, Transfer]:
    """The Galerkin coarse level, and the way there and back. Collective."""
    A, R = galerkin(fine.A, fine.halo, given.P, given.halo)
    level = Level.with_modes(A, given.modes) if given.masses is None else Level.of_aggregates(A, given.masses)
    block_rows.scale(R.arrays, R.sides, given.halo.extended(level.S).reshape(-1), None)
    return level, Transfer(R, given.P)


class Hierarchy(FusedPreconditioner):
    """Level k has smoothers[k] and transfers[k]. The last has only a smoother, or the coarse solver."""

    def __init__(self, finest: Callable[[], Level], parts: Parts, kept: list[Any]) -> None:
        """`kept` is an earlier hierarchy's `reusable`. The finest level is made here, to be freed early."""
        self.smoothers: list[Smoother] = []
        self.transfers: list[Transfer] = []
        self.coarse_solver: CoarseSolver | None = None
        self.reusable: list[Any] = []
        self.sizes: list[tuple[int, int, int]] = []
        """The rows, the entries and the active ranks of each level."""
        level = finest()
        self.dtype, self._cycle, mpi = level.S.dtype, parts.cycle, level.A.columns.mpi
        self._scaling = level.S.reshape(-1), side(level.S.shape[1])
        for depth in range(_MOST_LEVELS + 1):
            rows, ranks = level.S.shape[1] * level.A.columns.size, mpi.total(level.A.height > 0)
            self.sizes.append((rows, mpi.total(level.A.values.size), ranks))
            if rows <= COARSEST_ROWS and ranks <= 1:
                self.coarse_solver = parts.coarse_solver(level)
                break
            old = kept[depth] if depth < len(kept) else None
            prolongator = parts.coarsening.coarsen(level, depth, old) if depth < _MOST_LEVELS else None
            self.smoothers.append(parts.smoother(level))
            if prolongator is None:
                if mpi.any(not Strength(level).is_dominant.all()):
                    self.notes = (f"coarsening stalled at {rows:,} rows, which are only smoothed",)
                break
            self.reusable.append(prolongator.reusable)
            (level, transfer), kept = coarser(level, prolongator), kept if prolongator.reusable is old else []
            self.transfers.append(transfer)
            del prolongator

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        rr = cycle.enter(*self._scaling, r, alpha, z)
        return rr, cycle.leave(*self._scaling, self._cycle(self, 0, z), z)

    @property
    def table(self) -> str:
        lines = [f"{'level':>5} {'rows':>14} {'entries':>16} {'ranks':>7}"]
        lines += ["{:5} {:14,} {:16,} {:7,}".format(depth, *size) for depth, size in enumerate(self.sizes)]
        entries = [size[1] for size in self.sizes]
        return "\n".join([*lines, f"operator complexity {sum(entries) / (entries[0] or 1):.2f}"])
