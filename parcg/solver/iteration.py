"""One run of a method's recurrence, which goes to a target and can then be given a further one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parcg.arrays import EPSILON, Vector
from parcg.methods.guards import Breakdown
from parcg.methods.system import Iterate, Step
from parcg.reason import Reason
from parcg.solver.checkpoint import Saved
from parcg.solver.restarts import Cycle
from parcg.solver.singularity import NullSpaceWatch
from parcg.solver.stop.choice import Test
from parcg.solver.stop.criterion import Verdict
from parcg.solver.stop.trial import Progress, Trial
from parcg.solver.task import Task

_DIVERGED = 1e40  # times the residual at the start; short of that, a badly scaled solve may recover
_SECANT_SPAN = 100.0  # the secant covers the last fall of the residual by this factor


def wants_secant(cycle: Cycle, norm: float, to_go: float) -> bool:
    """Whether to keep the iterate with this residual norm, which has that factor left to gain."""
    return 3 < to_go <= _SECANT_SPAN < cycle.earlier_norm / (norm or math.inf)


class Iteration:
    """`method` works on x, and on `r`, which is the residual divided by the cycle's unit."""

    def __init__(
        self, task: Task, test: Test, method: Callable[..., Any], x: Iterate, r: Vector, cycle: Cycle
    ) -> None:
        self._task, self._test, self._system, self._x = task, test, test.scales.system, x
        self.r, self.cycle = r, cycle
        x.unit = cycle.unit / self._system.size_of_A
        self._steps = method(self._system, x, r)
        self.step: Step | None = None
        self.has_arrived = False
        self._is_exhausted = False

    def advance(
        self, watch: NullSpaceWatch, hands_over: Callable[[float], bool], snapshot: Callable[[], Saved] | None
    ) -> Reason | None:
        """Iterate to the cycle's target, or until the stage is to end. Returns why it failed, if it did.

        `snapshot` gives what a checkpoint saves, unless this stage cannot be saved.
        """
        task, cycle, watched = self._task, self.cycle, self._test.criterion.watched
        if self.has_arrived:  # before a checkpoint was saved
            return None
        if task.iterations >= task.maxiter:
            return Reason.MAX_ITERATIONS
        history, save, stop = task.history, False, False
        checkpoint = snapshot and task.checkpoint
        # CG detects singularity by its curvature, unless M⁻¹ magnifies the null vector. Other methods
        # detect it from the growth of x.
        magnifies_null = self._system.M.is_of_singular
        try:
            for step in self._steps:
                self.step, norm = step, step.residual_norm
                history.append(norm * cycle.unit)
                if checkpoint is not None:
                    save, stop = checkpoint.poll()
                if task.callback is not None:
                    task.show(self._x)
                if not norm < _DIVERGED:
                    return Reason.DIVERGED if norm < math.inf else Reason.NOT_FINITE
                if step.coefficients is not None:
                    task.estimates.record(step.coefficients)
                if (step.coefficients is None or magnifies_null) and watch.sees_x_run_off(history[-1]):
                    return Reason.INCONSISTENT
                to_go = self._track(norm, watched(step, cycle.unit))
                at_limit = len(history) > task.maxiter
                if self.has_arrived and not (stop or at_limit):
                    return None
                if checkpoint and snapshot and (save or at_limit):
                    checkpoint.save(snapshot(), must=stop)
                if stop or at_limit:
                    return Reason.INTERRUPTED if stop else Reason.MAX_ITERATIONS
                if hands_over(to_go):
                    return None
        except Breakdown as breakdown:
            return breakdown.reason
        self.has_arrived = self._is_exhausted = True
        return None

    def _track(self, norm: float, watched: float) -> float:
        """The factor that is left to gain. Shortly before the target, it keeps an iterate for the secant."""
        cycle = self.cycle
        cycle.peak = max(cycle.peak, norm)
        to_go = max(watched / (cycle.target or 1e-300), norm / (cycle.gain * cycle.peak))
        if wants_secant(cycle, norm, to_go):
            cycle.earlier, cycle.earlier_norm = self._x.values.copy(), norm
        self.has_arrived = to_go <= 1 or norm <= EPSILON
        return to_go

    def progress(self) -> Progress:
        cycle, step = self.cycle, self.step
        if step is None:
            return Progress(self._task.iterations, False, self.has_arrived)
        z = step.preconditioned if self.has_arrived and cycle.is_whole else None
        with np.errstate(all="ignore"):
            secants = [self._secant(0.0 if cycle.earlier is None else cycle.earlier, cycle.earlier_norm)]
            if cycle.refused is not None:  # a longer secant, since the last steps may be on a plateau
                secants.append(self._secant(cycle.refused, cycle.refused_norm))
            z = z * cycle.unit if z is not None and self._test.estimator.uses_preconditioner else None
        return Progress(self._task.iterations, False, self.has_arrived, secants, z)

    def _secant(self, earlier: Vector | float, norm: float) -> Vector:
        assert self.step is not None
        secant = self._x.values - earlier
        secant *= min(self.step.residual_norm / (norm or 1.0), 1.0)
        return secant

    def goes_on(self, verdict: Verdict, trial: Trial) -> bool:
        """Take the verdict's target, if the recurrence has its residual. A restart would set it back."""
        cycle, step = self.cycle, self.step
        if not self.has_arrived or self._is_exhausted or step is None or verdict.residual is None:
            return False
        if step.residual_norm * verdict.gain < EPSILON:  # one run cannot gain more digits than there are
            return False
        if not self._system.norm(verdict.wanted(trial) / cycle.unit - self.r) < 0.5 * step.residual_norm:
            return False
        cycle.peak = step.residual_norm
        if cycle.refused is None:
            cycle.refused, cycle.refused_norm = self._x.values.copy(), step.residual_norm
        self.aim(verdict)
        return True

    def aim(self, verdict: Verdict) -> None:
        self.cycle.target, self.cycle.gain, self.has_arrived = verdict.target, verdict.gain, False
