"""The parts of multigrid that can be exchanged. A new one subclasses one of these."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from parcg.arrays import Vector, zeros
from parcg.parallel.halo import Scatter
from parcg.preconditioners.amg.bsr import ParBsr
from parcg.preconditioners.amg.level import Level


class Prolongator(NamedTuple):
    """What a coarsening returns. It says what the coarse level's modes are by `masses` or by `modes`."""

    P: ParBsr
    """From the coarse nodes to the level's scaled unknowns."""
    halo: Scatter
    """For P's ghost columns."""
    masses: Vector | None = None
    """As `Level.masses`, if the coarse unknowns are the amounts of each mode."""
    modes: Vector | None = None
    reusable: Any = None
    """What the coarsening wants back at a `refresh`."""
    sparser: Callable[[], ParBsr] | None = None
    """Makes another P on the same columns, for where this one would fill the coarse level."""
    weigh: Callable[[Level], Vector] | None = None
    """Makes `masses` for new values. With it, a `refresh` may keep P and not ask the coarsening."""


class Coarsening(ABC):
    @abstractmethod
    def coarsen(self, level: Level, depth: int, kept: Any) -> Prolongator | None:
        """P, or None if the level is to be the last. Collective.

        `kept` is this depth's last `reusable`, or None. The coarsening must check that it still fits. If it
        returns another in its place, nothing is kept for the deeper levels.
        """


class Smoother(ABC):
    """It keeps only what it needs of its `Level`. `postsmooth` is the adjoint of `presmooth`."""

    def __init__(self, level: Level) -> None:
        self.halo, dtype = level.halo.in_blocks(level.S.shape[1]), level.A.values.dtype
        self.x, self.r = (zeros(level.S.shape[0] * level.S.shape[1], dtype) for _ in range(2))

    @abstractmethod
    def presmooth(self, b: Vector) -> None:
        """Set `x`, starting from zero, and its residual `r`."""

    @abstractmethod
    def postsmooth(self, b: Vector) -> None:
        """Improve `x`. `r` is work space."""


class CoarseSolver(ABC):
    """Made from the last `Level`, if that is small."""

    @abstractmethod
    def solve(self, b: Vector) -> Vector:
        """x, valid until the next call."""
