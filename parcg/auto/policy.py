"""The policy: given the outcome of a stage, the next stage or none. `solver/stages.py` runs them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter

from parcg.arrays import Vector
from parcg.auto.bid import Bid
from parcg.auto.edges import advice_on_edges
from parcg.auto.forecast import iterations_to_go
from parcg.auto.method import NEXT_METHOD
from parcg.auto.selection import Request, Selection
from parcg.auto.situation import Work
from parcg.auto.stage import Approximation, Outcome, Stage
from parcg.copies import changed
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.scaling import Scaling
from parcg.methods.preconditioner import Adjoint
from parcg.methods.requirements import require_suitable
from parcg.preconditioners import choice
from parcg.preconditioners.jacobi import Diagonal, column_squares
from parcg.reason import PAUSES, Reason

# After these, the last x may be worse than an earlier one.
_ERRATIC = Reason.STAGNATED, Reason.INCONSISTENT, Reason.BREAKDOWN, Reason.DIVERGED
_FAR_OFF = 1e8  # times the best residual: to go on from such an x would cost digits
_CHOOSING = Work(6, 1e6)  # what a refresh costs besides the preconditioner
_STALE_ITERATIONS = 1000  # the forecast at which GMRES gives up a preconditioner of earlier values


class Policy:
    """Chooses the stages for A, with preconditioners built from P, which is usually A itself.

    A change of stage holds for the later solves too. All methods are collective.
    """

    start: Vector | None = None
    """The x from which the latest stage runs. None stands for zero."""
    reason: Reason | None
    """Why the solve has ended, once there is no next stage."""
    is_stale = False
    """Whether the preconditioner is from earlier values."""
    set_up_seconds = 0.0
    """What the choices and the set-ups after the first have taken."""
    _is_borrowed = False
    _best: Approximation | None = None
    _best_has_stagnated = False
    _rows: Scaling | None = None
    _rival: Bid | None = None

    def __init__(self, request: Request, A: ParOperator, P: ParOperator, earlier: "Policy | None") -> None:
        """`earlier` was for other values of the same matrices, and is left as it is."""
        self._request, self._A, self._P = request, A, P
        self.selection: Selection = Selection(request, A, P, earlier.selection if earlier else None)

    @property
    def stage(self) -> Stage:
        """The one with which the next solve begins."""
        return self.selection.stage

    @property
    def set_up_cost(self) -> float | None:
        """In iterations, if "auto" has made the preconditioner from the present values."""
        bid = self.selection.contest and self.selection.contest.present
        return (bid.set_up + bid.situation.cost(_CHOOSING)) / bid.iteration if bid else None

    @contextmanager
    def _as_set_up(self) -> Iterator[None]:
        reducing = self._A.rows.mpi.seconds
        started, before = perf_counter(), reducing[0]
        yield
        self.set_up_seconds += perf_counter() - started
        reducing[0] = before

    def follow(self, given: ParOperator, A: ParOperator, P: ParOperator) -> None:
        """Take new values, and keep the preconditioner. `given` is A in the user's numbering."""
        selection = self.selection
        if self._request.may_change_method and self.stage.kind.is_hermitian and A.asymmetry is not None:
            selection.change_method("gmres", "the matrix is no longer symmetric")
        require_suitable(given, self.stage.method)
        selection.stage = replace(selection.stage, is_exact=selection.stage.is_exact and A is self._A)
        if P is not self._P:
            selection.contest = None
            self.is_stale = self.stage.options is not None
        elif selection.contest is not None:
            selection.contest.situation.A = A
        self._A, self._P = A, P

    def for_adjoint(self, adjoint: ParOperator) -> "Policy":
        """One for Aᴴ, which starts from this one's preconditioner."""
        stage = replace(self.stage, M=Adjoint(self.stage.M))
        selection = changed(self.selection, stage=stage, contest=None, notes=list(self.selection.notes))
        return changed(
            self, _A=adjoint, _P=adjoint, selection=selection, set_up_seconds=0.0, _is_borrowed=True
        )

    @property
    def _may_renew(self) -> bool:
        return (self.is_stale or self._is_borrowed) and self._request.may_change_preconditioner

    def before_solve(self, foreseen: float) -> None:
        """Change the preconditioner, if that pays with so many solves to follow."""
        if (contest := self.selection.contest) is not None:
            with self._as_set_up():
                if (bid := contest.over_many_solves(foreseen)) is not None:
                    self.selection.move_to(bid, "over many solves its set-up pays")

    def after_solve(self, history: list[float], share: float) -> None:
        """As `Contest.after_solve`."""
        self._best = self.start = self._rows = self._rival = None  # frees their memory
        if self.selection.contest is not None:
            self.selection.contest.after_solve(history, share)

    def first_stage(self, rows: Scaling, b: Vector, is_resumed: bool) -> Stage:
        """Begin a solve. The caller then sets `start` to its initial guess."""
        self._rows = rows
        self._best = None
        stage, A = self.stage, self._A
        if stage.kind is not ProblemKind.LEAST_SQUARES:
            if stage.options is not None or not rows.is_uneven:
                return stage
            return (
                self._scaled(stage)
                if self._request.may_change_preconditioner
                else replace(stage, may_restart=False)
            )
        if is_resumed or A.rows.size > A.columns.size or not rows.is_uneven:
            return stage
        if not 0 < rows.norm(b) < math.inf:
            return stage
        # AᴴA squares the spread of the rows. There may be an exact solution, which row scaling does not move.
        scales_columns = isinstance(A, ParMatrix) and A.rows.size == A.columns.size and stage.options
        M = Diagonal(column_squares(A, 1 / abs(rows.sizes)) if scales_columns else None)
        return replace(stage, M=M, equilibrates_rows=True)

    def review(self, history: list[float], target: float) -> bool:
        """Whether the running stage should stop, since another promises to reach the target for less."""
        stage, contest = self.stage, self.selection.contest
        if contest is None:
            # GMRES can stall for ever with a preconditioner from earlier values, and so would never fail.
            may_renew = self._may_renew and stage.method == "gmres"
            return may_renew and iterations_to_go(history, target, True) > _STALE_ITERATIONS
        with self._as_set_up():
            self._rival, self._to_go = contest.review(history, target)
            is_direct = self._rival is not None and self._rival.options.name == "direct"
            if (is_direct or contest.is_long) and (advice := advice_on_edges(self._P)):
                self.selection.note_once(advice)
        return self._rival is not None

    def hand_over(self) -> bool:
        """Set up the stage that the review has asked for. False if that fails, and the present one stays."""
        name = self.stage.name
        with self._as_set_up():
            if self.selection.contest is None:
                self._set_up_again(f"{name} had stalled")
                return True
            why = f"{name} would have taken about {self._to_go:.0f} more iterations"
            return self._rival is not None and self.selection.move_to(self._rival, why)

    def next_stage(self, outcome: Outcome) -> Stage | None:
        """The stage to run from `start`, or None if the solve is over and `start` is its answer."""
        stage, reason, began_at = outcome.stage, outcome.reason, self.start
        if stage.equilibrates_rows:
            self.start = outcome.last.x
            return self.stage
        if self._best is None or outcome.best.badness <= self._best.badness:
            self._best = outcome.best
            self._best_has_stagnated = reason is Reason.STAGNATED and outcome.is_at_rounding
        # Go on from the last x, even if its residual has risen, unless the method has strayed.
        is_erratic = reason in _ERRATIC or not stage.may_restart
        is_over = reason is not None and (reason.converged or reason in PAUSES)
        is_usable = outcome.last.badness < (math.inf if is_over else _FAR_OFF * self._best.badness)
        self.start = outcome.last.x if is_usable and (is_over or not is_erratic) else self._best.x
        self.reason = reason if is_over or not self._best_has_stagnated else Reason.STAGNATED
        if is_over:
            return None
        if not stage.may_restart:
            return replace(self._scaled(stage), name="none, then diagonal scaling")
        if reason is not None and self._request.may_change_method and (stage.method, reason) in NEXT_METHOD:
            self.selection.change_method(*NEXT_METHOD[stage.method, reason])
            return replace(stage, method=self.stage.method)
        with self._as_set_up():
            if reason is not None and not self._recovers(outcome):
                return None
        if stage.M.is_of_singular:  # it has magnified null vectors in x, which no later stage can remove
            self.start = began_at
        return self.stage

    def _scaled(self, stage: Stage) -> Stage:
        assert self._rows is not None
        M = choice.diagonal_scaling(self._A, self._rows.sizes, stage.kind)
        return replace(stage, M=M, name="diagonal scaling", may_restart=True)

    def _recovers(self, outcome: Outcome) -> bool:
        """Take another preconditioner after a stage has failed, if one is worth trying."""
        stage, reason, contest = outcome.stage, outcome.reason, self.selection.contest
        why = f"{stage.name} ended as {reason}"
        if reason is Reason.INCONSISTENT and (self._A.asymmetry is None or not stage.M.is_of_singular):
            return False
        if outcome.is_at_attainable_accuracy and not stage.M.is_of_singular:
            return False
        if self._may_renew:
            self._set_up_again(why)
            return True
        if contest is None or contest.present is None:
            return False
        # If CG finds the matrix indefinite, the problem is at fault, unless one that was left did not.
        only_back = stage.kind is ProblemKind.DEFINITE and reason not in (Reason.BREAKDOWN, Reason.STAGNATED)
        contest.present.withdraw()
        while (bid := contest.after_failure(only_back)) is not None:
            if self.selection.move_to(bid, why):
                return True
        return False

    def _set_up_again(self, why: str) -> None:
        self.selection.note(f"set up again for the {'adjoint' if self._is_borrowed else 'new values'}: {why}")
        notes, self.selection = self.selection.notes, Selection(self._request, self._A, self._P, None)
        self.selection.notes[:0] = notes
        self.is_stale = self._is_borrowed = False
