"""The method and the preconditioner in use, which "auto" may change in the course of a solve."""

import math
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
        self, A: ParOperator, method: str, preconditioner: Any, previous: "Plan | None", is_firm: bool
    ) -> None:
        """`previous` was for earlier values. With `is_firm`, the method that is chosen at first is kept."""
        self._may_change_method, self.notes = method == "auto" and not is_firm, tuple[str, ...]()
        self.name = method
        if method == "auto":
            self.name, why = suggested_method(A)
            self.notes = (f"chose {self.name}: {why}",)
            require_suitable(A, self.name)
        self.escalation: Escalation | None = None
        self.first: tuple[str, Any] | None = None
        problem = self.method.problem
        if isinstance(preconditioner, str) and preconditioner == "auto":
            first = auto.first_choice(filled := choice.filled(A, problem), problem)
            self.choice: Any = first.options
            self.notes += (f"chose {choice.name_of(first.options)}: {first.why}",)
            self.first = self.name, first.options
            if previous is not None and previous.has_moved_on_from(*self.first):
                # The values are of the same kind, so the first choice would only fail again.
                self.choice, self.notes = previous.choice, (*self.notes, f"kept {previous.choice} instead")
                may_try_amg = first.suits_multigrid and not isinstance(self.choice, AMG)
                first = auto.Choice(self.choice, first.why, may_try_amg)
            is_weak = first.is_provisional or (
                isinstance(first.options, Equilibration) and self._may_change_method
            )
            if isinstance(filled, ParMatrix) and (is_weak or isinstance(first.options, IC | ILU | AMG)):
                self.escalation = Escalation(filled, first, problem)
        else:
            self.choice = choice.resolve(preconditioner, A, problem)
        self._mpi, self._is_stale = A.rows.mpi, False
        self._use(choice.build(self.choice, A, problem, previous and previous.preconditioner))
        if self.escalation is not None:
            self._move_on(self.escalation.after_shift(self.shift))

    @property
    def method(self) -> Method:
        return METHODS[self.name]

    @property
    def may_change(self) -> bool:
        return self._may_change_method or self.escalation is not None

    def has_moved_on_from(self, method: str, options: Any) -> bool:
        """Whether "auto" began so, and has since changed the preconditioner alone, and for a stronger one."""
        return self.first == (method, options) and self.name == method and self.choice != options

    def follow(self, A: ParOperator) -> None:
        """A has new values, and the caller has chosen to keep the old preconditioner."""
        if self._may_change_method and self.method.problem.is_hermitian and A.asymmetry is not None:
            self._change_method("gmres", "the matrix is no longer symmetric")
        require_suitable(A, self.name)
        self.escalation, self._is_stale = None, self.choice is not None

    def suspects(self, reason: Reason) -> tuple[str, ...]:
        """A note for a solve that has failed, which may not be the matrix's fault."""
        note = "the preconditioner is from the matrix's earlier values, which may be the cause: try refresh()"
        return (note,) * (self._is_stale and not reason.converged and reason is not Reason.INTERRUPTED)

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

    def before_solve(self, foreseen: int) -> None:
        if self.escalation is not None:
            self._move_on(self.escalation.for_more_solves(foreseen))

    def after_solve(self, history: list[float]) -> None:
        if self.escalation is not None and 0 < history[-1] < history[0] < math.inf:
            self.escalation.after_solve(len(history) - 1, math.log10(history[0]) - math.log10(history[-1]))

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
        self.preconditioner_name = choice.name_of(self.choice)
        self.preconditioner, self.shift = preconditioner, self._mpi.max(preconditioner.shift)
