"""The parts of multigrid that can be exchanged. A new one subclasses one of these."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from parcg.arrays import COLUMNS, Vector, zeros
from parcg.copies import changed
from parcg.matrix.algebra.bsr import ParBsr
from parcg.parallel.halo import Scatter
from parcg.preconditioners.amg.level import Level


class Prolongator(NamedTuple):
    """What a coarsening returns. Either `masses` or `modes` gives the coarse level's near null space."""

    P: ParBsr
    """From the coarse nodes to the level's scaled unknowns."""
    halo: Scatter
    """The scatter for P's ghost columns."""
    masses: Vector | None = None
    """As `Level.masses`, if each coarse unknown is the coefficient of one mode."""
    modes: Vector | None = None
    """The near null space in the coarse unknowns."""
    reusable: Any = None
    """What the coarsening wants back at a refresh."""
    sparser: Callable[[], ParBsr] | None = None
    """Makes a sparser P on the same columns, in case this one gives the coarse level too many entries."""
    weigh: Callable[[Level], Vector] | None = None
    """Makes `masses` for new values. If it is given, a refresh may keep P and skip the coarsening."""
    is_exact: bool = False
    """Whether the cycle must keep P in double precision, since A is nearly singular on all its range."""


class Coarsening(ABC):
    """Chooses the coarse unknowns, and the prolongator from them."""

    @abstractmethod
    def coarsen(self, level: Level, depth: int, kept: Any) -> Prolongator | None:
        """P, or None if the level is to be the last. Collective.

        `kept` is the `reusable` that it last returned at this depth, or None. It must check that this still
        fits, and must not change it. If it returns another, nothing is kept for the deeper levels.
        """

    def smoother_suffices(self, level: Level) -> bool:
        """Whether a level that got no P needs none. If it does, a note says so. Collective."""
        return False


class Smoother(ABC):
    """`postsmooth` must be the adjoint of `presmooth`. To save memory, it should not keep its `Level`."""

    def __init__(self, level: Level) -> None:
        self.halo = level.halo.in_blocks(level.S.shape[1])
        dtype = level.A.values.dtype
        self.x, self.r = (zeros(level.S.shape[0] * level.S.shape[1], dtype) for _ in range(2))

    @abstractmethod
    def presmooth(self, b: Vector) -> None:
        """Set `x`, starting from zero, and its residual `r`."""

    @abstractmethod
    def postsmooth(self, b: Vector) -> None:
        """Improve `x`. `r` is work space."""

    def adjoint(self) -> "Smoother":
        """The smoother for the adjoint of an unsymmetric level. The default, this one, is weaker."""
        return self

    def for_columns(self) -> "Smoother | None":
        """The same for vectors of the dtype `COLUMNS`. With None, the default, columns are solved in turn."""
        return None


class CoarseSolver(ABC):
    """Solves on the coarsest level, from whose `Level` it is made."""

    x: Vector

    @abstractmethod
    def solve(self, b: Vector) -> Vector:
        """The solution, in a work vector that the next call may overwrite."""

    def adjoint(self) -> "CoarseSolver":
        """The solver for the adjoint of an unsymmetric level."""
        return self

    def for_columns(self) -> "CoarseSolver":
        """The same for vectors of the dtype `COLUMNS`."""
        return changed(self, x=zeros(len(self.x), COLUMNS))
