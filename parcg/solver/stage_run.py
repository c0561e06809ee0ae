"""Run one stage: iterate to a target, judge x by its true residual, and go on or restart while that helps."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from parcg.arrays import EPSILON, Vector, power_of_two
from parcg.auto import costs
from parcg.auto.stage import Candidate, Outcome, Stage
from parcg.methods import METHODS
from parcg.methods.guards import Breakdown
from parcg.methods.system import Iterate, Step
from parcg.parallel.bases import project_out
from parcg.reason import PAUSES, Reason
from parcg.solver.checkpoint import Recurrence, Saved
from parcg.solver.coefficients import Coefficients, energy
from parcg.solver.restarts import PATIENCE, Cycle, Restarts
from parcg.solver.singularity import NullSpaceWatch
from parcg.solver.stop.choice import Test
from parcg.solver.stop.criterion import Verdict
from parcg.solver.stop.trial import Progress, Trial

if TYPE_CHECKING:
    from parcg.solver.stages import Solve

_DIVERGED = 1e40  # times the residual at the start; short of that, a badly scaled solve may recover
_SECANT_SPAN = 100.0  # the secant covers the last fall of the residual by this factor

Review = Callable[[list[float], float], bool]


class StageRun:
    """After `run` or `move_to`, `trial` holds the iterate and its true residual."""

    def __init__(self, solve: "Solve", stage: Stage) -> None:
        self._solve, self.stage = solve, stage
        self.test = Test(solve, stage)
        self.system = self.test.scales.system
        self.x, self._r = Iterate(self.system.vector()), self.system.row_vector()

    def run(self, start: Vector | None, resumed: Recurrence | None, review: Review) -> Outcome:
        """At intervals, `review` gets the stage's residual norms and their target, and may stop it."""
        solve = self._solve
        self.move_to(start)
        solve.history = solve.history or [self.trial.norm]
        self._best, self._restarts = Candidate(start, self.test.badness(self.trial)), Restarts()
        self._watch = NullSpaceWatch(
            self.system,
            self.stage.kind,
            self.x,
            solve.history[0],
            self.test.tolerance,
            solve.problem.found_null,
        )
        self._began_at, self._next_review = solve.iterations, solve.iterations + costs.MODEL.first_review
        self._is_at_rounding = self._is_over = False
        self._acceptable: tuple[Reason, Vector, Vector | None] | None = None
        reason = None
        if resumed is not None and resumed.tolerance == self.test.tolerance:
            self._resume(resumed)
        elif (reason := (verdict := self._judged()).reason) is None and resumed is not None:
            self._resume(resumed)
            self._cycle.target, self._cycle.gain, self._has_arrived = verdict.target, verdict.gain, False
        elif reason is None:
            self._count_failures(verdict)
            self._restart(verdict)
        while reason is None and not self._is_over:
            stop = self._iterate(review)
            self._verify(self._progress(has_arrived=self._has_arrived))
            reason = self._after_leg(stop)
        x = self.x.values if start is not None or solve.iterations else None
        last = Candidate(x, self.test.badness(self.trial))
        best = last if last.badness <= self._best.badness else self._best
        return Outcome(
            self.stage, reason, solve.iterations - self._began_at, last, best, self._is_at_rounding
        )

    def move_to(self, x: Vector | None) -> None:
        """Make this the iterate. None stands for zero."""
        self.x.values[:] = 0.0 if x is None else x
        self._verify(Progress(max(self._solve.iterations, 0)), is_zero=x is None)

    def _verify(self, progress: Progress, is_zero: bool = False) -> None:
        problem, x = self._solve.problem, None if is_zero else self.x.values
        if x is not None:
            problem.constrain(x, self._solve.x0)
        self.trial = Trial(self.test.scales, x, progress)

    def _judged(self) -> Verdict:
        if not math.isfinite(self.trial.norm):
            return Verdict(Reason.NOT_FINITE)
        return self.test.criterion.judge(self.trial)

    def _progress(self, has_arrived: bool) -> Progress:
        cycle, step, x = self._cycle, self._step, self.x.values
        if step is None:
            return Progress(self._solve.iterations, False, has_arrived)
        with np.errstate(all="ignore"):
            secant = x.copy() if cycle.earlier is None else x - cycle.earlier
            secant *= min(step.residual_norm / (cycle.earlier_norm or 1.0), 1.0)
            is_known = has_arrived and cycle.is_whole and step.preconditioned is not None
            z = (
                step.preconditioned * cycle.unit
                if is_known and self.test.estimator.uses_preconditioner
                else None
            )
        return Progress(self._solve.iterations, False, has_arrived, secant, z)

    def _restart(self, verdict: Verdict) -> None:
        """Begin a run of the recurrence from the true residual."""
        solve, system, trial, r = self._solve, self.system, self.trial, self._r
        r[:] = wanted = verdict.wanted(trial)
        if solve.problem.nullspace is not None:
            solve.problem.nullspace.project(r)
        project_out(solve.problem.found_null, r, system.A.rows)
        norm = trial.norm if wanted is trial.r and solve.problem.nullspace is None else system.norm(r)
        unit, start = power_of_two(norm), None if trial.is_zero else trial.x.copy()
        has_energy = system.A.rows == system.A.columns and start is not None
        gained = energy(system, trial.x, trial.r, unit) if has_energy else 0.0
        solve.estimates.begin(Coefficients(solve.iterations, gained, []))
        r /= unit
        is_whole = verdict.rows is None
        self._cycle = Cycle(unit, verdict.target, verdict.gain, norm / unit, start, norm / unit, is_whole)
        self._begin(self.stage.method_options)

    def _resume(self, saved: Recurrence) -> None:
        self._cycle, self._restarts, self._r[:] = saved.cycle, saved.restarts, saved.r
        if saved.best is not None:
            best = Trial(self.test.scales, saved.best.astype(self.system.dtype))
            self._best = Candidate(best.x, self.test.badness(best))
        self._solve.estimates.begin(saved.coefficients)
        self._begin(saved.state(self.system.dtype))
        if saved.arrived:
            self._step, self._has_arrived = Step(self.system.norm(self._r)), True
            self._can_go_on = True

    def _begin(self, options: dict[str, object]) -> None:
        self.x.unit = self._cycle.unit / self.system.size_of_A
        method = METHODS[self.stage.method].steps
        self._steps: Iterator[Step] = method(self.system, self.x, self._r, **(options | self._solve.options))
        self._step: Step | None = None
        self._has_arrived = self._can_go_on = False
        self._watch.restart()

    def _iterate(self, review: Review) -> Reason | None:
        """Run the method to the cycle's target. Returns why it stopped short of that, if it did."""
        solve, cycle, watched = self._solve, self._cycle, self.test.criterion.watched
        if self._has_arrived:  # before a checkpoint was saved
            return None
        if solve.iterations >= solve.maxiter:
            return Reason.MAX_ITERATIONS
        history, maxiter, save, stop = solve.history, solve.maxiter, False, False
        checkpoint = None if self.stage.equilibrates_rows else solve.checkpoint
        give_up = math.inf if self.stage.may_restart else solve.default_maxiter
        # CG sees a null vector by its curvature, unless M⁻¹ magnifies it. Other methods need x watched.
        magnifies_null, self._can_go_on = self.system.M.is_of_singular, False
        try:
            for step in self._steps:
                self._step, norm = step, step.residual_norm
                history.append(norm * cycle.unit)
                if checkpoint is not None:
                    save, stop = checkpoint.poll()
                if solve.callback is not None:
                    solve.show(self.x)
                if not norm < _DIVERGED:
                    return Reason.DIVERGED if norm < math.inf else Reason.NOT_FINITE
                if step.coefficients is not None:
                    solve.estimates.record(step.coefficients)
                if (step.coefficients is None or magnifies_null) and self._watch.sees_x_run_off(history[-1]):
                    return Reason.INCONSISTENT
                cycle.peak = max(cycle.peak, norm)
                to_go = max(
                    watched(step, cycle.unit) / (cycle.target or 1e-300), norm / (cycle.gain * cycle.peak)
                )
                arrived, at_limit = to_go <= 1 or norm <= EPSILON, len(history) > maxiter
                if 3 < to_go <= _SECANT_SPAN < cycle.earlier_norm / (norm or math.inf):
                    cycle.earlier, cycle.earlier_norm = self.x.values.copy(), norm
                self._has_arrived = arrived
                if arrived and not (stop or at_limit):
                    self._can_go_on = True
                    return None
                if checkpoint is not None and (save or at_limit):
                    checkpoint.save(self._snapshot(step, arrived), must=stop)
                if stop or at_limit:
                    return Reason.INTERRUPTED if stop else Reason.MAX_ITERATIONS
                if len(history) > give_up or (
                    len(history) > self._next_review and self._hands_over(review, to_go)
                ):
                    self._is_over = True
                    return None
        except Breakdown as breakdown:
            return breakdown.reason
        self._has_arrived = True  # the method has nothing more to gain
        return None

    def _hands_over(self, review: Review, to_go: float) -> bool:
        history = self._solve.history
        self._next_review = 2 * self._solve.iterations - self._began_at
        target = history[-1] / to_go if to_go < math.inf else self.test.tolerance * self.test.reference
        return review(history[self._began_at :], max(target, EPSILON * self._cycle.unit))

    def _snapshot(self, step: Step, arrived: bool) -> Saved:
        solve = self._solve
        if step.direction is None or solve.has_changed_stage:
            return Saved(self.x.values, solve.history)
        going = Recurrence(
            self._r, step.direction, self._best.x, solve.estimates.current, self._cycle, self._restarts,
            arrived, self.test.tolerance,
        )  # fmt: skip
        return Saved(self.x.values, solve.history, going)

    def _after_leg(self, stop: Reason | None) -> Reason | None:
        """How the stage ends after the method has stopped. If it does not, prepare to go on."""
        trial, verdict = self.trial, self._judged()
        if verdict.reason is not None or stop in PAUSES:
            return self._unless_run_off(verdict.reason or stop)
        if self._is_over and trial.is_at_rounding:
            self._is_over = False  # the review saw no progress, but no other stage would make any
        self._is_over |= not self.stage.may_restart
        if (fallback := verdict.fallback()) is not None:
            self._acceptable = fallback, trial.x.copy(), trial.terms_of_fields
        if self._is_over or self._goes_on(verdict):
            return None
        if self._watch.is_inconsistent(trial):
            return Reason.INCONSISTENT
        failures = self._count_failures(verdict)
        is_suspect = failures and (
            stop is Reason.INCONSISTENT or self._watch.suspects(trial, self._solve.history)
        )
        if is_suspect and self._deflates():
            return self._after_deflation()
        if stop not in (None, Reason.BREAKDOWN, Reason.INCONSISTENT):
            return stop
        if failures < PATIENCE:
            # If setting rows aside has not helped, the cause may lie in them after all.
            self._restart(verdict._replace(rows=None) if failures % 2 else verdict)
            return None
        if self._acceptable is None:
            return Reason.STAGNATED if stop is None or self._is_at_rounding else Reason.BREAKDOWN
        (reason, x, terms), self._acceptable = self._acceptable, None
        self.move_to(x)
        self.trial.terms_of_fields = terms
        return self._unless_run_off(reason)

    def _goes_on(self, verdict: Verdict) -> bool:
        """Keep the recurrence, which a restart would set back, if it has the residual to work on."""
        cycle, step = self._cycle, self._step
        if not self._can_go_on or step is None or verdict.residual is None:
            return False
        if step.residual_norm * verdict.gain < EPSILON:  # one run cannot gain more digits than there are
            return False
        if not self.system.norm(verdict.wanted(self.trial) / cycle.unit - self._r) < 0.5 * step.residual_norm:
            return False
        cycle.target, cycle.gain, cycle.peak = verdict.target, verdict.gain, step.residual_norm
        self._has_arrived = False
        return True

    def _count_failures(self, verdict: Verdict) -> int:
        """How many restarts in a row have not helped. It also keeps the best iterate."""
        trial, layout = self.trial, self.system.A.rows
        measure = verdict.measure
        if measure is None:
            measure = trial.norm if verdict.residual is None else layout.norms(verdict.wanted(trial))[0]
        rows = (
            0
            if verdict.rows is None
            else layout.mpi.total((layout.start + 1 + np.flatnonzero(verdict.rows)).sum())
        )
        failures, badness = self._restarts.record(str(rows), measure), self.test.badness(trial)
        # The work on a small field hardly shows in any norm.
        if badness < self._best.badness * (2 if rows and not failures else 1):
            self._best, self._is_at_rounding = Candidate(trial.x.copy(), badness), trial.is_at_rounding
        return failures

    def _unless_run_off(self, reason: Reason | None) -> Reason | None:
        """An x that has run off along a null vector has a tiny backward error too."""
        if reason is Reason.BACKWARD_ERROR and self._watch.is_inconsistent(self.trial):
            return Reason.INCONSISTENT
        if reason is Reason.BACKWARD_ERROR and self._watch.may_have_run_off(self.trial) and self._deflates():
            return self._after_deflation()
        return reason

    def _deflates(self) -> bool:
        """Look for a null vector. If there is a new one, go back to the best iterate without it."""
        best = self.system.vector() if self._best.x is None else self._best.x.astype(self.system.dtype)
        if not self._watch.finds_null_vector(self.trial, best, self._solve.iterations - self._began_at):
            return False
        self._watch.remove_null_vectors(best, self.test.scales.rows)
        self.move_to(best)
        return True

    def _after_deflation(self) -> Reason | None:
        if self._watch.is_inconsistent(self.trial):
            return Reason.INCONSISTENT
        self._restarts, self._acceptable = Restarts(), None
        if (verdict := self._judged()).reason is None:
            self._count_failures(verdict)
            self._restart(verdict)
        return verdict.reason
