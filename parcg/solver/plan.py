"""The method and the preconditioner in use, which "auto" may change in the course of a solve."""

from typing import Any

from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods import METHODS, Method
from parcg.preconditioners import AMG, IC, ILU, Direct, auto, choice
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.escalation import Change, Escalation
from parcg.preconditioners.jacobi import Equilibration
from parcg.reason import Reason
from parcg.solver.checks import require_suitable, suggested_method

# What method="auto" goes on with, and why, when a method stops for one of these reasons.
_NEXT = {
    ("cg", Reason.INDEFINITE_MATRIX): ("minres", "the matrix has proved indefinite"),
    ("cg", Reason.INDEFINITE_PRECONDITIONER): ("gmres", "the preconditioner has proved indefinite"),
    ("minres", Reason.INDEFINITE_PRECONDITIONER): ("gmres", "the preconditioner has proved indefinite"),
}
_HOPELESS = Reason.BREAKDOWN, Reason.DIVERGED, Reason.NOT_FINITE, Reason.STAGNATED, Reason.INCONSISTENT


class Plan:
    """Set up for A. A change holds for the later solves too. All its methods are collective."""

    def __init__(
        self, A: ParOperator, method: str, preconditioner: Any, previous: Preconditioner | None, is_firm: bool
    ) -> None:
        """With `is_firm`, the method that is chosen at first is kept."""
        self._may_change_method, self.notes = method == "auto" and not is_firm, tuple[str, ...]()
        self.name = method
        if method == "auto":
            self.name, why = suggested_method(A)
            self.notes = (f"chose {self.name}: {why}",)
            require_suitable(A, self.name)
        self.escalation: Escalation | None = None
        problem = self.method.problem
        if isinstance(preconditioner, str) and preconditioner == "auto":
            first = auto.first_choice(filled := choice.filled(A, problem), problem)
            self.choice: Any = first.options
            self.notes += (f"chose {choice.name_of(first.options)}: {first.why}",)
            is_weak = first.is_provisional or (
                isinstance(first.options, Equilibration) and self._may_change_method
            )
            if isinstance(filled, ParMatrix) and (is_weak or isinstance(first.options, IC | ILU | AMG)):
                self.escalation = Escalation(filled, first, problem)
        else:
            self.choice = choice.resolve(preconditioner, A, problem)
        self._mpi = A.rows.mpi
        self._use(choice.build(self.choice, A, problem, previous))
        if self.escalation is not None:
            self._move_on(self.escalation.after_shift(self.shift))

    @property
    def method(self) -> Method:
        return METHODS[self.name]

    @property
    def may_change(self) -> bool:
        return self._may_change_method or self.escalation is not None

    def follow(self, A: ParOperator) -> None:
        """A has new values, and the caller has chosen to keep the old preconditioner."""
        if self._may_change_method and self.method.problem.is_hermitian and A.asymmetry is not None:
            self._change_method("gmres", "the matrix is no longer symmetric")
        require_suitable(A, self.name)
        self.escalation = None

    def changes(self, iterations: float, stop: Reason | None) -> bool:
        """Whether it has moved on, for a solve that needs so many more iterations, or fails for `stop`."""
        if self._may_change_method and stop is not None and (self.name, stop) in _NEXT:
            self._change_method(*_NEXT[self.name, stop])
            return True
        if self.escalation is None:
            return False
        if stop is None:
            return self._move_on(self.escalation.stronger(iterations))
        # A method for a definite matrix fails only where the problem is at fault.
        may_help = stop in _HOPELESS and self.method.problem is not ProblemKind.DEFINITE
        return may_help and self._move_on(self.escalation.stronger(iterations, f"the solve ended as {stop}"))

    def _change_method(self, name: str, why: str) -> None:
        self.name, self.notes = name, (*self.notes, f"moved on to {name}: {why}")

    def _move_on(self, change: Change | None) -> bool:
        if change is None:
            return False
        self.choice, self.notes = change.options, (*self.notes, f"moved on to {change.options}: {change.why}")
        self._use(change.preconditioner)
        if isinstance(change.options, Direct) and self.name == "minres":
            self._change_method("gmres", "the factors are not definite")
        return True

    def _use(self, preconditioner: Preconditioner) -> None:
        self.preconditioner, self.shift = preconditioner, self._mpi.max(preconditioner.shift)
