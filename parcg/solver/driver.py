"""Run a method until the recomputed residual passes, or until it is plain that it will not.

A solve goes round three states: iterate to the cycle's target, verify the true residual, and restart from it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from parcg.arrays import EPSILON
from parcg.methods.guards import Breakdown
from parcg.methods.system import Iterate, Step, System
from parcg.preconditioners.base import Preconditioner
from parcg.reason import Reason
from parcg.solver.checkpoint import Checkpoint, Recurrence, Saved
from parcg.solver.coefficients import Coefficients, Estimates, energy
from parcg.solver.criteria import ResidualTest
from parcg.solver.escalation import FIRST_REVIEW, HORIZON, iterations_to_go
from parcg.solver.nullspace import NullSpace
from parcg.solver.restarts import PATIENCE, RestartCycle
from parcg.solver.scaling import SLACK, drop_rounding, is_mostly_boundary_values
from parcg.solver.singularity import NullSpaceWatch
from parcg.solver.state import Callback, State

_DIVERGED = 1e40  # times the residual at the start; short of that, a badly scaled solve may recover
_INFLATION = 5.0  # about the factor by which boundary values inflate even ‖D⁻¹b‖
_HARDLY_BEGUN = 1e-2  # a scaled residual above this share of b's has no Krylov space worth keeping
_EXHAUSTED = 100 * EPSILON  # of its start: below it, a recurrence may never gain in the lighter rows
_FAR_OFF = 1e8  # times the best residual: an x that has strayed further would cost digits to go on from
_PAUSES = Reason.INTERRUPTED, Reason.MAX_ITERATIONS
_WANDERINGS = Reason.STAGNATED, Reason.INCONSISTENT, Reason.BREAKDOWN, Reason.DIVERGED


@dataclass
class Driver:
    """One solve. After `run`, `x` is the answer, `r` its residual, and `measure` what the test made of it."""

    system: System
    method: Callable[..., Iterator[Step]]
    test: ResidualTest
    estimates: Estimates
    maxiter: int
    callback: Callback | None = None
    nullspace: NullSpace | None = None
    checkpoint: Checkpoint | None = None
    fallback: Callable[[], Preconditioner] | None = None
    """Builds the diagonal scaling that an unpreconditioned solve goes on with, if its rows are uneven."""
    maxiter_is_firm: bool = True
    """If it is not, the fallback gets as many iterations again."""
    changes: "Callable[[Driver, float, Reason | None], bool] | None" = None
    """Given the iterations still to go, or why the solve fails, it may change the method and the system."""

    def run(self, start: Saved) -> Reason:
        self._begin(start)
        unusable = None if math.isfinite(self.test.norm) else Reason.NOT_FINITE
        reason = self.test.reason if self._has_passed() else unusable
        while reason is None:
            stop = self._iterate()
            self._verify()
            reason = self._verdict(stop)
            if reason is not None and self._is_rescued(reason):
                reason = None
            if reason is None:
                self._restart()
        return self._end(reason)

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def _begin(self, start: Saved) -> None:
        test = self.test
        self.x, self.r = Iterate(self.system.vector()), self.system.row_vector()
        self._best = start.x if test.b_norm else None  # the best verified iterate; None stands for zero
        self._return_to_best()
        self.history = start.history or [test.norm]
        self._cycle = RestartCycle.first(test.norm, self.measure, test.tolerance)
        self._watch, self._seems_singular = NullSpaceWatch(self.system, self.x, self.history[0]), False
        self._shown: State | None = None
        self.has_fallen_back = self._has_moved_on = self._is_changing = False
        self._since, self._review = self.iterations, self.iterations + FIRST_REVIEW
        self._resumed = resumed = start.recurrence
        if resumed is not None:
            self._cycle, self._best, self.r[:] = resumed.cycle, resumed.best, resumed.r
            if resumed.tolerance != test.tolerance:
                self._cycle.target = self._cycle.scaled_target = test.tolerance or EPSILON * self._cycle.best
            self.estimates.begin(resumed.coefficients)

    def _has_passed(self) -> bool:
        return self.measure.worst <= self.test.tolerance

    def _steps(self) -> Iterator[Step]:
        """The method, from x and r, or from where a checkpoint left it."""
        self.x.unit = self._cycle.unit / self.system.size_of_A
        resumed, self._resumed = self._resumed, None
        if resumed is None:
            self._prepare_residual()
        elif resumed.arrived:
            return iter(())
        return self.method(self.system, self.x, self.r, **resumed.state if resumed else {})

    def _prepare_residual(self) -> None:
        system, unit, at_zero = self.system, self._cycle.unit, self._best is None and not self.iterations
        is_square = system.A.rows == system.A.columns
        gained = energy(system, self.x.values, self.r, unit) if is_square and not at_zero else 0.0
        self.estimates.begin(Coefficients(self.iterations, gained, []))
        if self._cycle.is_strict:
            drop_rounding(self.r, system.b)
        self.r /= unit
        if self.nullspace is not None:
            self.nullspace.project(self.r)

    def _iterate(self) -> Reason | None:
        """Run one cycle. Returns why it stopped short of its target, if it did."""
        if self.iterations >= self.maxiter:
            return Reason.MAX_ITERATIONS
        history, test, checkpoint, cycle = self.history, self.test, self.checkpoint, self._cycle
        steps, save, stop = self._steps(), False, False
        self._watch.restart()
        hides_curvature = self.system.M.is_of_singular
        try:
            for step in steps:
                history.append(step.residual_norm * cycle.unit)
                if checkpoint is not None:
                    save, stop = checkpoint.poll()
                if self.callback is not None:
                    self._call(self.callback)
                if not step.residual_norm < _DIVERGED:
                    return Reason.DIVERGED if step.residual_norm < math.inf else Reason.NOT_FINITE
                if step.coefficients is not None:
                    self.estimates.record(step.coefficients)
                if (step.coefficients is None or hides_curvature) and self._watch.sees_x_run_off(history[-1]):
                    return Reason.INCONSISTENT
                arrived = test.recurred(step, cycle.unit) <= cycle.target and self._scaled_has_arrived(step)
                spent = len(history) > self.maxiter
                if arrived and not (stop or spent):
                    return None
                if checkpoint is not None and (save or spent):
                    checkpoint.save(self._snapshot(step, arrived), must=stop)
                if stop or spent:
                    return Reason.INTERRUPTED if stop else Reason.MAX_ITERATIONS
                if len(history) > self._review and self._moves_on():
                    return None
        except Breakdown as breakdown:
            return breakdown.reason
        return None

    def _call(self, callback: Callback) -> None:
        self._shown = state = State(self.iterations, self.history[-1], lambda: self.x.values)
        with self.system.mpi.users_code():
            callback(state)
        state.source = None

    def _scaled_has_arrived(self, step: Step) -> bool:
        """Asked only once the plain measure has arrived, so even rows cost no reduction in the loop."""
        cycle, system = self._cycle, self.system
        scaled, target = self.test.scaled(self.r, cycle.unit), cycle.scaled_target
        if cycle.is_strict or system.row_weights is not None:
            return not scaled > target / _INFLATION
        # The rows of an unsymmetric matrix may have been scaled alone: if uneven, they get no slack.
        is_suspect = (
            system.A.asymmetry is not None and self.test.rows is not None and self.test.rows.is_uneven
        )
        if not scaled > (target / _INFLATION if is_suspect else _INFLATION * target):
            return True
        if scaled <= SLACK * target and not is_suspect and not is_mostly_boundary_values(system.A, system.b):
            return True
        cycle.is_strict = True
        # In these cases a restart serves better than going on.
        is_spent = step.residual_norm <= _EXHAUSTED or scaled > _HARDLY_BEGUN * self.test.at_zero
        return scaled > SLACK * target and (is_spent or self._can_fall_back())

    def _moves_on(self) -> bool:
        test = self.test
        self._review = 2 * self.iterations - self._since
        if self.changes is None:
            return False
        target = max(test.tolerance / test.at_zero, EPSILON) * test.reference
        self._is_changing = self._change(iterations_to_go(self.history[self._since :], target), None)
        return self._is_changing

    def _is_rescued(self, reason: Reason) -> bool:
        """Whether a solve that fails goes on in another way, from the last x if that is of any use."""
        # Where rounding has stopped the solve, little is to be gained, so little may be spent.
        worth = max(self.iterations, 10 * FIRST_REVIEW) * (1 if reason is Reason.STAGNATED else HORIZON)
        if reason.converged or reason in _PAUSES or not self._change(worth, reason):
            return False
        is_far_off = not self.measure.worst < _FAR_OFF * self._cycle.best
        is_worse = not self._cycle.is_better(self.measure, self.test.tolerance)
        if is_far_off or (reason in _WANDERINGS and is_worse):
            self._return_to_best()
        self._cycle.failures, self._seems_singular = -1, False
        return True

    def _change(self, to_go: float, stop: Reason | None) -> bool:
        if self.changes is None or not self.changes(self, min(to_go, self.maxiter - self.iterations), stop):
            return False
        self._has_moved_on, self._since, self._review = True, self.iterations, self.iterations + FIRST_REVIEW
        return True

    def _snapshot(self, step: Step, arrived: bool) -> Saved:
        if step.direction is None or self.has_fallen_back or self._has_moved_on:
            return Saved(self.x.values, self.history)
        coefficients, tolerance = self.estimates.current, self.test.tolerance
        recurrence = Recurrence(
            self.r, step.direction, self._best, coefficients, self._cycle, arrived, tolerance
        )
        return Saved(self.x.values, self.history, recurrence)

    def _verify(self) -> None:
        if self.nullspace is not None:
            self.nullspace.project(self.x.values)
        self.measure = self.test.verify(self.x.values, self.r)

    def _can_fall_back(self) -> bool:
        rows = self.test.rows
        return self.fallback is not None and not self.has_fallen_back and rows is not None and rows.is_uneven

    def _fall_back(self) -> None:
        assert self.fallback is not None
        self.system.use(self.fallback())
        self.has_fallen_back = True
        if not self._cycle.is_better(self.measure, self.test.tolerance):
            self._return_to_best()

    def _verdict(self, stop: Reason | None) -> Reason | None:
        """How the solve ends after a cycle that ended for `stop`, or None to try another."""
        if self._has_passed():
            return self.test.reason
        if self._is_changing:
            self._is_changing = False
            if not self.measure.worst < _FAR_OFF * self._cycle.best:
                self._return_to_best()
            return None
        if stop is Reason.MAX_ITERATIONS and not self.maxiter_is_firm and self._can_fall_back():
            self.maxiter, stop = 2 * self.maxiter, None
        if stop in _PAUSES:
            return stop
        if self._can_fall_back():
            self._fall_back()
            return None
        if not math.isfinite(self.test.norm):
            return Reason.NOT_FINITE
        failures = self._cycle.failures_after(self.measure, self.test.tolerance)
        if self._seems_singular and failures:
            return Reason.INCONSISTENT
        if stop is Reason.INCONSISTENT or (failures and self._watch.x_is_null(self.test.norm)):
            self._seems_singular = True  # a second cycle tells a singular matrix from an ill-conditioned one
            return None
        if stop in (None, Reason.BREAKDOWN) and failures < PATIENCE:
            return None
        return stop or Reason.STAGNATED

    def _restart(self) -> None:
        test, x = self.test, self.x.values
        if self._cycle.is_better(self.measure, test.tolerance):
            self._best = x.copy()
        self._cycle = self._cycle.following(test.norm, self.measure, test.floor(x, self.r), test.tolerance)

    def _return_to_best(self) -> None:
        if self._best is None:
            self.x.values.fill(0.0)
            self.measure = self.test.verify(None, self.r)
        else:
            self.x.values[:] = self._best
            self._verify()

    def _end(self, reason: Reason) -> Reason:
        """Settle on the iterate to return: the last one if it is of any use, and else the best. Save it."""
        lost = not reason.converged and self.system.mpi.any(not np.isfinite(self.x.values).all())
        if lost or (reason in _WANDERINGS and not self._cycle.is_better(self.measure, self.test.tolerance)):
            self._return_to_best()
        elif self._shown is not None and (reason.converged or reason in _PAUSES):
            last = self.x.values.copy()  # the caller may have kept the last state
            self._shown.source = lambda: last
        if self.checkpoint is not None and reason is not Reason.INTERRUPTED:
            last_word = None if reason in _PAUSES else Saved(self.x.values, self.history)
            reason = Reason.INTERRUPTED if self.checkpoint.finish(last_word) else reason
        is_projected = reason is Reason.CONVERGED and self.nullspace is not None
        return Reason.CONVERGED_PROJECTED if is_projected else reason
