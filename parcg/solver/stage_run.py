"""Run one stage: iterate to a target, judge x by its true residual, and go on or restart while that helps."""

import math
from functools import partial
from typing import Any

import numpy as np

from parcg.arrays import EPSILON, Vector, power_of_two
from parcg.auto.forecast import FIRST_REVIEW, REVIEW_GROWTH
from parcg.auto.policy import Policy
from parcg.auto.stage import Approximation, Outcome, Stage
from parcg.methods import METHODS
from parcg.methods.exact_step import exact_step
from parcg.methods.system import Iterate, Step
from parcg.parallel.bases import project_out
from parcg.reason import PAUSES, Reason
from parcg.solver.checkpoint import Recurrence, Saved
from parcg.solver.coefficients import Coefficients, energy
from parcg.solver.iteration import Iteration
from parcg.solver.restarts import PATIENCE, Cycle, Restarts
from parcg.solver.singularity import NullSpaceWatch
from parcg.solver.stop.choice import Test
from parcg.solver.stop.criterion import Verdict
from parcg.solver.stop.trial import Progress, Trial
from parcg.solver.task import Task


class StageRun:
    """After `run` or `move_to`, `trial` holds the iterate and its true residual."""

    def __init__(self, task: Task, stage: Stage) -> None:
        self.task, self.stage = task, stage
        self.test = Test(task, stage)
        self.system = self.test.scales.system
        self.x, self._r = Iterate(self.system.vector()), self.system.row_vector()

    def run(self, start: Vector | None, resumed: Recurrence | None, policy: Policy) -> Outcome:
        """At intervals, the policy reviews the stage's residual norms, and may stop it."""
        task, test = self.task, self.test
        if start is not None and resumed is not None and resumed.tolerance is None:
            self.x.values[:], self.trial, best_x = (
                start,
                Trial(test.scales, None),
                None,
            )  # it is verified below
        else:
            self.move_to(best_x := start)
        task.history = task.history or [self.trial.norm]
        self._best, self._restarts = Approximation(best_x, test.badness(self.trial)), Restarts()
        self.watch = NullSpaceWatch(
            self.system, self.stage.kind, self.x, task.history[0], test.tolerance, task.problem.found_null
        )
        self._policy, self._began_at = policy, task.iterations
        self._next_review = task.iterations + FIRST_REVIEW
        self._is_at_rounding = self._is_over = False
        self._acceptable: tuple[Reason, Vector, Vector | None] | None = None
        reason = self._begin() if resumed is None else self._resume(resumed)
        snapshot = None if self.stage.equilibrates_rows else self._snapshot
        while reason is None and not self._is_over:
            stop = self._iteration.advance(self.watch, self._hands_over, snapshot)
            self._verify(self._iteration.progress())
            reason = self._decide(stop)
        x = self.x.values if start is not None or task.iterations else None
        last = Approximation(x, test.badness(self.trial))
        best = last if last.badness <= self._best.badness else self._best
        iterations = task.iterations - self._began_at
        has_failed = reason is not None and not reason.converged and reason not in PAUSES
        is_at_limit = has_failed and self._is_at_rounding and self._is_attained(best)
        return Outcome(self.stage, reason, iterations, last, best, self._is_at_rounding, is_at_limit)

    def _is_attained(self, best: Approximation) -> bool:
        trial = Trial(self.test.scales, best.x)
        trial.terms_of_fields = self.trial.terms_of_fields
        return trial.is_at_attainable_accuracy()

    def move_to(self, x: Vector | None) -> None:
        """Make this the iterate. None stands for zero."""
        self.x.values[:] = 0.0 if x is None else x
        self._verify(Progress(max(self.task.iterations, 0)), is_zero=x is None)

    def _verify(self, progress: Progress, is_zero: bool = False) -> None:
        if not is_zero:
            self.task.problem.constrain(self.x.values, self.task.x0)
        self.trial = Trial(self.test.scales, None if is_zero else self.x.values, progress)

    def _judged(self) -> Verdict:
        if not math.isfinite(self.trial.norm):
            return Verdict(Reason.NOT_FINITE)
        return self.test.criterion.judge(self.trial)

    def _begin(self) -> Reason | None:
        """Start the recurrence, unless x passes as it is."""
        if (verdict := self._judged()).reason is None:
            self._count_failures(verdict)
            self._restart(verdict)
        return verdict.reason

    def _restart(self, verdict: Verdict) -> None:
        """Begin a run of the recurrence from the true residual."""
        task, system, trial, r = self.task, self.system, self.trial, self._r
        r[:] = wanted = verdict.wanted(trial)
        if task.problem.nullspace is not None:
            task.problem.nullspace.project(r)
        project_out(task.problem.found_null, r, system.A.rows)
        norm = trial.norm if wanted is trial.r and task.problem.nullspace is None else system.norm(r)
        unit, start = power_of_two(norm), None if trial.is_zero else trial.x.copy()
        has_energy = system.A.rows == system.A.columns and start is not None
        gained = energy(system, trial.x, trial.r, unit) if has_energy else 0.0
        task.estimates.begin(Coefficients(task.iterations, gained, []))
        r /= unit
        cycle = Cycle(
            unit, verdict.target, verdict.gain, norm / unit, start, norm / unit, verdict.rows is None
        )
        self._start(cycle, self.stage.method_options)

    def _resume(self, saved: Recurrence) -> Reason | None:
        """Go on with a checkpoint's recurrence. Under another tolerance, x is judged first."""
        verdict = None if saved.tolerance in (None, self.test.tolerance) else self._judged()
        if verdict is not None and verdict.reason is not None:
            return verdict.reason
        self._restarts, self._r[:] = saved.restarts, saved.r
        if saved.best is not None:
            best = Trial(self.test.scales, saved.best.astype(self.system.dtype))
            self._best = Approximation(best.x, self.test.badness(best))
        self.task.estimates.begin(saved.coefficients)
        self._start(saved.cycle, saved.state(self.system.dtype))
        if verdict is not None:
            self._iteration.aim(verdict)
        elif saved.arrived:
            self._iteration.step, self._iteration.has_arrived = (
                Step(self.system.norm(self._r), preconditioned=saved.z),
                True,
            )
        return None

    def _start(self, cycle: Cycle, options: dict[str, Any]) -> None:
        method = partial(METHODS[self.stage.method].steps, **(options | self.task.options))
        if self.stage.is_exact and self.task.iterations == self._began_at:
            method = partial(
                exact_step, correction=None if self.task.has_changed_stage else self.task.correction
            )
        self.watch.restart()
        self._iteration = Iteration(self.task, self.test, method, self.x, self._r, cycle)

    def _hands_over(self, to_go: float) -> bool:
        """Whether another stage is to take over, with this factor still to gain. Once an iteration."""
        history, iterations = self.task.history, self.task.iterations
        if not self.stage.may_restart and iterations >= self.task.default_maxiter:
            self._is_over = True
        elif iterations >= self._next_review:
            self._next_review = self._began_at + int(REVIEW_GROWTH * (iterations - self._began_at))
            target = history[-1] / to_go if to_go < math.inf else self.test.tolerance * self.test.reference
            least = EPSILON * self._iteration.cycle.unit
            self._is_over = self._policy.review(history[self._began_at :], max(target, least))
        return self._is_over

    def _snapshot(self) -> Saved:
        task, iteration = self.task, self._iteration
        if iteration.step is None or iteration.step.direction is None or task.has_changed_stage:
            return Saved(self.x.values, task.history)
        going = Recurrence(
            self._r, iteration.step.direction, self._best.x, task.estimates.current, iteration.cycle,
            self._restarts, iteration.has_arrived, self.test.tolerance,
        )  # fmt: skip
        return Saved(self.x.values, task.history, going)

    def _decide(self, stop: Reason | None) -> Reason | None:
        """How the stage ends after the method has stopped. If it does not, prepare to go on."""
        trial, verdict = self.trial, self._judged()
        if verdict.reason is not None or stop in PAUSES:
            return self._unless_run_off(verdict.reason or stop)
        if self._is_over and trial.is_at_attainable_accuracy():
            self._is_over = False  # the review saw no progress, but no other stage would make any
        elif self._is_over and self.stage.may_restart:
            self._is_over = self._policy.hand_over()
            return None
        self._is_over |= not self.stage.may_restart
        if (fallback := verdict.fallback()) is not None:
            self._acceptable = fallback, trial.x.copy(), trial.terms_of_fields
        if self._is_over or self._iteration.goes_on(verdict, trial):
            return None
        if self.watch.is_inconsistent(trial):
            return Reason.INCONSISTENT
        failures = self._count_failures(verdict)
        is_suspect = failures and (
            stop is Reason.INCONSISTENT or self.watch.suspects(trial, self.task.history)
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

    def _count_failures(self, verdict: Verdict) -> int:
        """How many restarts in a row have not helped. It also keeps the best iterate."""
        trial, layout = self.trial, self.system.A.rows
        measure = verdict.measure
        if measure is None:
            measure = trial.norm if verdict.residual is None else layout.norms(verdict.wanted(trial))[0]
        rows = 0  # a checksum of their numbers tells one set of rows from another
        if verdict.rows is not None:
            rows = layout.mpi.total((layout.start + 1 + np.flatnonzero(verdict.rows)).sum())
        failures, badness = self._restarts.record(str(rows), measure), self.test.badness(trial)
        # The work on a small field hardly shows in any norm.
        if badness < self._best.badness * (2 if rows and not failures else 1):
            self._best, self._is_at_rounding = Approximation(trial.x.copy(), badness), trial.is_at_rounding
        return failures

    def _unless_run_off(self, reason: Reason | None) -> Reason | None:
        """An x that has run off along a null vector has a tiny backward error too."""
        if reason is not Reason.BACKWARD_ERROR or self.stage.is_exact:  # its factors show A to be regular
            return reason
        if self.watch.is_inconsistent(self.trial):
            return Reason.INCONSISTENT
        if self.watch.may_have_run_off(self.trial) and self._deflates():
            return self._after_deflation()
        return reason

    def _deflates(self) -> bool:
        """Look for a null vector. If there is a new one, go back to the best iterate without it."""
        best = self.system.vector() if self._best.x is None else self._best.x.astype(self.system.dtype)
        if not self.watch.finds_null_vector(self.trial, best, self.task.iterations - self._began_at):
            return False
        self.watch.remove_null_vectors(best, self.test.scales.rows)
        self.move_to(best)
        return True

    def _after_deflation(self) -> Reason | None:
        if self.watch.is_inconsistent(self.trial):
            return Reason.INCONSISTENT
        self._restarts, self._acceptable = Restarts(), None
        return self._begin()
