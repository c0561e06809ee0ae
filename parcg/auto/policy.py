"""The policy: given the outcome of a stage, the next stage or none. `solver/stages.py` runs them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from parcg.arrays import Vector
from parcg.auto import costs
from parcg.auto.amortised import Amortised
from parcg.auto.first import (
    Choice,
    block_preconditioner,
    first_method,
    first_preconditioner,
    standalone_preconditioner,
)
from parcg.auto.ladder import Ladder, Move
from parcg.auto.prices import Prices, iterations_to_go
from parcg.auto.stage import Candidate, Outcome, Stage
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix, as_pmat_of
from parcg.matrix.scaling import Scaling
from parcg.methods import METHODS
from parcg.methods.requirements import require_suitable
from parcg.preconditioners import AMG, IC, ILU, Direct, Jacobi, Schur, choice
from parcg.preconditioners.amg.options import AutomaticAMG
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.jacobi import Diagonal, Equilibration, column_squares
from parcg.reason import PAUSES, Reason

# What method="auto" goes on with, and why, when a method ends for one of these reasons.
_NEXT_METHOD = {
    ("cg", Reason.INDEFINITE_MATRIX): ("minres", "the matrix has proved indefinite"),
    ("cg", Reason.INDEFINITE_PRECONDITIONER): ("gmres", "the preconditioner has proved indefinite"),
    ("minres", Reason.INDEFINITE_PRECONDITIONER): ("gmres", "the preconditioner has proved indefinite"),
}
# After these, the last x may be worse than an earlier one.
_ERRATIC = Reason.STAGNATED, Reason.INCONSISTENT, Reason.BREAKDOWN, Reason.DIVERGED
_FAR_OFF = 1e8  # times the best residual: to go on from such an x would cost digits


class Request(NamedTuple):
    """What the user has asked for."""

    method: str
    preconditioner: Any
    may_change_method: bool
    require_compatible: Callable[[str], None]
    """Refuses a method that the other keywords rule out."""

    @property
    def may_change_preconditioner(self) -> bool:
        return isinstance(self.preconditioner, str) and self.preconditioner == "auto"


class Policy:
    """Chooses the stages for A, with preconditioners built from P, which is usually A itself.

    A change of stage holds for the later solves too. All methods are collective.
    """

    stage: Stage
    """The one with which the next solve begins."""
    start: Vector | None = None
    """The x from which the latest stage runs. None stands for zero."""
    reason: Reason | None
    """Why the solve has ended, once there is no next stage."""
    first: tuple[str, Any]
    """The method and the preconditioner that "auto" chose at first."""
    built: tuple[Any, ProblemKind]
    """The options from which the stage's M was built, and the kind of method that it was built for."""
    _best: Candidate | None = None
    _best_has_stagnated = False
    _rows: Scaling | None = None
    _move: tuple[Move, float] | None = None

    def __init__(self, request: Request, A: ParOperator, P: ParOperator, earlier: "Policy | None") -> None:
        """`earlier` was for other values of the same matrices, and is left as it is."""
        self._request, self._A, self._P = request, A, P
        self.notes: list[str] = []
        self._set_up(earlier)

    def _set_up(self, earlier: "Policy | None") -> None:
        request, A, P = self._request, self._A, self._P
        method = self._unblocked_method = request.method
        if method == "auto":
            method, why = first_method(A)
            if method != "cgls" and A.asymmetry is None and P.asymmetry is not None:
                method, why = "gmres", "the preconditioning matrix is not symmetric"
            self._unblocked_method = method
            if method == "minres" and request.may_change_method and self._takes_blocks():
                method, why = "gmres", "a block triangle needs half the iterations of a block diagonal"
            self.notes.append(f"chose {method}: {why}")
        request.require_compatible(method)
        for matrix in [A] if P is A else [A, P]:
            require_suitable(matrix, method)
        kind = METHODS[method].problem
        self._ladder = Ladder()
        self.is_stale = False
        if request.may_change_preconditioner:
            options = self._first_choice(method, earlier)
        else:
            options = choice.resolve(request.preconditioner, P, kind)
        previous = earlier.stage.M if earlier is not None and earlier.built == (options, kind) else None
        try:
            M = self._build(options, method, previous)
        except InputError as error:
            # Only a choice kept from earlier values, or a block preconditioner, has one to fall back on.
            if not request.may_change_preconditioner or options == self._unblocked:
                raise
            self.notes.append(f"could not use {options}: {error}")
            self._ladder.tried.add(options)
            self._ladder.abandoned.clear()
            method, options = self._unblocked_method, self._unblocked
            M = self._build(options, method)
        self._use(method, options, M)
        self._replace_if_weak()

    def _takes_blocks(self) -> bool:
        given = self._request.preconditioner
        if not self._request.may_change_preconditioner:
            return isinstance(given, Schur) or (isinstance(given, str) and given == Schur.name)
        return self._block_choice(ProblemKind.GENERAL) is not None

    def _block_choice(self, kind: ProblemKind) -> Choice | None:
        has_entries = isinstance(self._A, ParMatrix) and isinstance(self._P, ParMatrix)
        return block_preconditioner(self._A if has_entries else self._P, kind)

    def _build(self, options: Any, method: str, previous: Preconditioner | None = None) -> Preconditioner:
        return choice.build(options, as_pmat_of(self._P, self._A), METHODS[method].problem, previous)

    def _first_choice(self, method: str, earlier: "Policy | None") -> Any:
        kind = METHODS[self._unblocked_method].problem
        P = choice.filled(self._P, kind)
        is_standalone = self._P is not self._A and (kind.is_hermitian or kind is ProblemKind.GENERAL)
        first = standalone_preconditioner(P) if is_standalone else first_preconditioner(P, kind)
        self._unblocked = first.options
        first = self._block_choice(kind) or first
        self.notes.append(f"chose {choice.name_of(first.options)}: {first.why}")
        self.first = method, first.options
        can_improve = first.may_suit_amg or isinstance(first.options, IC | ILU | AMG | Schur)
        is_saddle_point = isinstance(first.options, Equilibration) and self._request.may_change_method
        if not (isinstance(P, ParMatrix) and (can_improve or is_saddle_point)):
            return first.options
        prices = Prices(P)
        ladder = self._ladder = Ladder(prices, first.may_suit_amg, None if self._P is self._A else self._A)
        self._amortised = Amortised(prices)
        if isinstance(first.options, Schur):
            cost = costs.MODEL.unblocked_iterations * prices.iteration(False, kind)
            ladder.abandoned[self._unblocked] = cost, self._unblocked_method
            ladder.is_fixed_on_saddle_point = not self._request.may_change_method
            if self._P is not self._A:  # the factors of a block Pmat would be no better
                ladder.tried.add(Direct())
        if earlier is None or earlier.first != self.first or earlier.stage.method != method:
            return first.options
        kept = earlier.stage.options
        if kept != first.options:  # the values are of the same kind, so the first choice would be slow again
            ladder.abandoned[first.options] = math.inf, method
            ladder.tried.add(first.options)
            self.notes.append(f"kept {kept} instead")
        return kept

    def follow(self, given: ParOperator, A: ParOperator, P: ParOperator) -> None:
        """Take new values, and keep the preconditioner. `given` is A in the user's numbering."""
        if self._request.may_change_method and self.stage.kind.is_hermitian and A.asymmetry is not None:
            self._change_method("gmres", "the matrix is no longer symmetric")
        require_suitable(given, self.stage.method)
        if P is not self._P:
            self._ladder = Ladder()
            self.is_stale = self.stage.options is not None
        elif self._ladder.system is not None:
            self._ladder.system = A
        self._A, self._P = A, P

    def before_solve(self, foreseen: int) -> None:
        """Take up multigrid, or drop it, if that pays with so many solves to follow."""
        options = self.stage.options
        if self._ladder.prices is not None and self._amortised.is_time_to_switch(foreseen):
            before, self._amortised.before_amg = self._amortised.before_amg, None
            if before is not None and isinstance(options, AMG):
                self._take(Move(before, "multigrid has proved slower"), math.inf)
            elif isinstance(options, IC | ILU | Jacobi) and self._ladder.suits_amg(self.stage):
                self._amortised.before_amg = options
                self._take(Move(AutomaticAMG(), "over many solves its set-up pays"), math.inf)

    def after_solve(self, history: list[float]) -> None:
        self._best = self.start = self._rows = self._move = None  # frees their memory
        if self._ladder.prices is not None:
            self._amortised.record(history)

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
        stage, ladder = self.stage, self._ladder
        if ladder.prices is None:
            # GMRES can stall for ever with a preconditioner from earlier values, and so would never fail.
            self._move = None
            may_renew = self.is_stale and self._request.may_change_preconditioner and stage.method == "gmres"
            return may_renew and iterations_to_go(history, target, True) > costs.MODEL.stale_iterations
        is_block = isinstance(stage.options, Schur)
        is_amg = is_block or isinstance(stage.options, AMG)
        # If the fields' units differ, the plain norm leaps at first, so the rate is taken from its peak.
        peak = history.index(max(history[: len(history) // 2])) if is_block else 0
        iterations = iterations_to_go(
            history[peak:], target, is_block or (is_amg and stage.kind.is_hermitian)
        )
        if is_block and len(history) + iterations <= costs.MODEL.many_iterations:
            return False  # keep Schur, which is distributed, rather than factorise
        going_on = iterations * ladder.prices.iteration(is_amg, stage.kind)
        why = f"{stage.name} would have taken about {iterations:.0f} more iterations"
        move = ladder.stronger(stage, iterations, why, so_far=len(history))
        move = move or ladder.way_back(going_on / costs.MODEL.clearly_worse, why)
        self._move = None if move is None else (move, going_on)
        return move is not None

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
        if reason is None:
            if self._move is None:
                self._set_up_again(f"{stage.name} had stalled")
            else:
                self._take(*self._move)
            return self.stage
        if self._request.may_change_method and (stage.method, reason) in _NEXT_METHOD:
            self._change_method(*_NEXT_METHOD[stage.method, reason])
            return replace(stage, method=self.stage.method)
        if not self._recovers(outcome):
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
        stage, reason, model = outcome.stage, outcome.reason, costs.MODEL
        why = f"{stage.name} ended as {reason}"
        if reason is Reason.INCONSISTENT and (self._A.asymmetry is None or not stage.M.is_of_singular):
            return False
        if self.is_stale and self._request.may_change_preconditioner and not outcome.is_at_rounding:
            self._set_up_again(why)
            return True
        if outcome.is_at_rounding and isinstance(stage.options, Schur):  # factors would round no less
            return False
        # Apart from a breakdown, a method for a definite matrix fails only where the problem is at fault.
        if reason is Reason.BREAKDOWN or stage.kind is not ProblemKind.DEFINITE:
            worth: float = max(outcome.iterations, model.many_iterations)
            if reason is not Reason.STAGNATED:  # with no way back, anything that fits beats failure
                worth = model.horizon * worth if self._ladder.abandoned else math.inf
            found = self._ladder.stronger(stage, worth, why)
            if found is not None and self._take(found, None):
                return True
        if outcome.is_at_rounding and not stage.M.is_of_singular:
            return False
        back = self._ladder.way_back(math.inf, why)
        return back is not None and self._take(back, None)

    def _set_up_again(self, why: str) -> None:
        self.notes.append(f"set up again for the new values: {why}")
        self._set_up(None)

    def _take(self, move: Move, cost_to_go: float | None) -> bool:
        """Set the move's preconditioner up. The present one is given up for good if it has no cost to go."""
        old, method = self.stage, move.back_to_method or self.stage.method
        ladder = self._ladder
        is_back = move.back_to_method is not None and move.options in ladder.tried
        ladder.tried.add(move.options)
        ladder.abandoned.pop(move.options, None)
        try:
            M = move.build() if move.build else self._build(move.options, method)
        except InputError as error:
            self.notes.append(f"could not use {move.options}: {error}")
            return False
        if cost_to_go is not None:
            ladder.abandoned[old.options] = cost_to_go, old.method
        self.notes.append(f"{'went back' if is_back else 'moved on'} to {move.options}: {move.why}")
        self._use(method, move.options, M)
        if isinstance(move.options, Direct) and method == "minres":
            self._change_method("gmres", "the factors are not definite")
        if move.back_to_method is None:
            self._replace_if_weak()
        return True

    def _use(self, method: str, options: Any, M: Preconditioner) -> None:
        self.stage = Stage(method, options, M, choice.name_of(options), self._A.rows.mpi.max(M.shift))
        self.built = options, self.stage.kind
        if self._ladder.prices is not None:
            self._ladder.tried.add(options)

    def _replace_if_weak(self) -> None:
        """Do not start with a preconditioner that has failed its trial, or has needed a large shift."""
        stage, model = self.stage, costs.MODEL
        if isinstance(stage.options, Schur):
            back = self._ladder.way_back(math.inf, "the first block's preconditioner failed its trial")
            if stage.M.has_failed_trial and back is not None and self._take(back, None):
                self._replace_if_weak()
            return
        if self._ladder.prices is None or stage.shift < model.large_shift:
            return
        why = f"{stage.name} needed a shift of {stage.shift:g}"
        move = self._ladder.stronger(stage, model.many_iterations, why)
        if move is None and stage.options == IC():
            move = Move(IC(threshold=model.drop_tolerance), why)
        if move is not None:
            self._take(move, math.inf)

    def _change_method(self, method: str, why: str) -> None:
        self.stage = replace(self.stage, method=method)
        self.notes.append(f"moved on to {method}: {why}")
