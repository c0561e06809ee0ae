"""What passes between the solver and the policy: a stage to run, and its outcome."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from parcg.arrays import Vector
from parcg.matrix.kind import ProblemKind
from parcg.methods import METHODS
from parcg.methods.preconditioner import Preconditioner
from parcg.reason import Reason


@dataclass(frozen=True, eq=False)
class Stage:
    """One method with one preconditioner, which is set up."""

    method: str
    options: Any
    """What M was built from, as `choice.resolve` gives it."""
    M: Preconditioner
    name: str
    """The preconditioner's, as the result gives it."""
    may_restart: bool = True
    """If not, the stage ends the first time that its true residual fails."""
    equilibrates_rows: bool = False
    """Whether the method runs on the system with its rows scaled to one size."""

    is_exact: bool = False
    """Whether M holds exact factors of the matrix as it now is."""

    @property
    def kind(self) -> ProblemKind:
        return METHODS[self.method].problem

    @property
    def method_options(self) -> dict[str, Any]:
        """Those that suit the preconditioner. The user's own come first."""
        restart = getattr(self.options, "restart", None) if self.method == "gmres" else None
        return {} if restart is None else {"restart": restart}


class Approximation(NamedTuple):
    """An x whose true residual has been measured. None stands for zero."""

    x: Vector | None
    badness: float
    """The size of its residual beside b's."""


class Outcome(NamedTuple):
    """How a stage has ended."""

    stage: Stage
    reason: Reason | None
    """None, if it was stopped so that another could take over."""
    iterations: int
    """Of this stage."""
    last: Approximation
    best: Approximation
    is_at_rounding: bool
    """Whether the best residual is about as small as its own rounding error."""
    is_at_attainable_accuracy: bool
    """Whether it has failed although that holds in each row too."""
