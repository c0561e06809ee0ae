"""Run a method until the recomputed residual passes, or until it is plain that it will not."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from parcg.arrays import EPSILON, Vector, aligned_copy, power_of_two
from parcg.methods.guards import Breakdown, is_null
from parcg.methods.system import Iterate, Step, System
from parcg.reason import Reason
from parcg.solver.checkpoint import Checkpoint, Saved
from parcg.solver.coefficients import Coefficients
from parcg.solver.criteria import ResidualTest, energy
from parcg.solver.nullspace import NullSpace
from parcg.solver.state import State

_PATIENCE = 3  # restarts in a row that may fail to help
_DIVERGED = 1e40  # times the residual at the start; short of that, a badly scaled solve may recover
_PAUSES = Reason.INTERRUPTED, Reason.MAX_ITERATIONS
_WANDERINGS = Reason.STAGNATED, Reason.INCONSISTENT, Reason.BREAKDOWN, Reason.DIVERGED


@dataclass
class _Cycle:
    """One run of the recurrence, from a true residual to the next."""

    unit: float
    """What the residual is divided by: a power of two, so that the division rounds nothing."""
    best: float
    """The least true gauge so far."""
    aim: float
    """The gauge at which the residual is next recomputed."""
    failures: int = 0
    """How many cycles in a row have not helped."""


@dataclass
class Run:
    """One solve: `start`, then `finish`. Then `x` is the answer, and `test.norm` its residual norm."""

    system: System
    steps: Callable[..., Iterator[Step]]
    test: ResidualTest
    maxiter: int
    callback: Callable[[State], Any] | None
    nullspace: NullSpace | None
    checkpoint: Checkpoint | None

    def start(self, x0: Vector | None, saved: Saved | None) -> None:
        """From a checkpoint, from x0, or from zero."""
        self.x, self.r = Iterate(self.system.vector()), self.system.row_vector()
        # The best iterate that has been verified. None stands for zero.
        self._best = None if not self.test.b_norm else x0 if saved is None else saved.vectors["x"]
        self._return_to_best()
        self.history = [self.test.norm] if saved is None else saved.tables["history"].tolist()
        self._cycle = _Cycle(
            power_of_two(self.test.norm), self._gauge, max(self.test.tolerance, EPSILON * self._gauge)
        )
        self._resumed: dict[str, Any] = {}
        self._suspected = self._arrived = False
        self.coefficients: Coefficients | None = None
        """Those of the longest run of CG."""
        if saved is not None and saved.recurrence is not None:
            steps = [tuple(row) for row in saved.tables["coefficients"].reshape(-1, 3).tolist()]
            self.test.coefficients = Coefficients(
                self.iterations - len(steps), saved.recurrence["energy"], steps
            )
            self._resumed = {"p": aligned_copy(saved.vectors["p"]), "beta": steps[-1][1]}
            self._arrived = saved.recurrence["arrived"]
            self._cycle, self._best = _Cycle(**saved.recurrence["cycle"]), saved.vectors.get("best")
            if saved.recurrence["tolerance"] != self.test.tolerance:
                self._cycle.aim = self.test.tolerance or EPSILON * self._cycle.best
            self.r[:] = saved.vectors["r"]

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def finish(self) -> Reason:
        reason = self._iterate()
        if self.checkpoint and reason not in _PAUSES:
            self._save(None)
        if reason is Reason.CONVERGED and self.nullspace is not None:
            return Reason.CONVERGED_PROJECTED
        return reason

    def _iterate(self) -> Reason:
        """Restart from the true residual for as long as that helps."""
        while not self._gauge <= self.test.tolerance:
            if not math.isfinite(self.test.norm):
                return self._give_up(Reason.NOT_FINITE)
            stop = self._descend()
            self._verify()
            if self._gauge <= self.test.tolerance:
                break
            failures = 0 if self._gauge < 0.7 * self._cycle.best else self._cycle.failures + 1
            if (verdict := self._judge(stop, failures)) is not None:
                return self._give_up(verdict)
            self._restart(failures)
        return self.test.reason

    def _judge(self, stop: Reason | None, failures: int) -> Reason | None:
        """Why to give up after a cycle that fell short, or None to try another."""
        if stop in _PAUSES or not math.isfinite(self.test.norm):
            return stop if stop in _PAUSES else Reason.NOT_FINITE
        if self._suspected and failures:
            return Reason.INCONSISTENT
        if stop is Reason.INCONSISTENT or (failures and self._has_run_into_the_null_space(self.test.norm)):
            self._suspected = True  # a second cycle tells a singular matrix from an ill-conditioned one
            return None
        if stop in (None, Reason.BREAKDOWN) and failures < _PATIENCE:
            return None
        return stop or Reason.STAGNATED

    def _has_run_into_the_null_space(self, norm: float) -> bool:
        A, far_off = self.system.A, norm > 1e-3 * self.history[0]
        return far_off and A.rows == A.columns and is_null(self.system, self.x.values, strictly=True)

    def _restart(self, failures: int) -> None:
        """Plan a cycle that aims below the tolerance, but not far below what rounding allows."""
        test, gauge, best = self.test, self._gauge, self._cycle.best
        if gauge < best:
            self._best = self.x.values.copy()
        floor = max(test.tolerance, EPSILON * gauge, test.floor(self.x.values, self.r))
        self._cycle = _Cycle(power_of_two(test.norm), min(best, gauge), min(floor, gauge) / 2, failures)

    def _descend(self) -> Reason | None:
        """Run the method from x and r until it reaches the cycle's aim, or must stop."""
        if self.iterations >= self.maxiter:
            return Reason.MAX_ITERATIONS
        system, test, unit = self.system, self.test, self._cycle.unit
        self.x.unit = unit / system.size_of_A
        resumed, self._resumed = self._resumed, {}
        if resumed and self._arrived:
            return None
        if not resumed:
            at_zero = self._best is None and not self.iterations
            square = system.A.rows == system.A.columns
            gained = energy(system, self.x.values, self.r, unit) if square and not at_zero else 0.0
            test.coefficients = Coefficients(self.iterations, gained, [])
            self.r /= unit
            if self.nullspace is not None:
                self.nullspace.project(self.r)
        try:
            return self._follow(self.steps(system, self.x, self.r, **resumed))
        except Breakdown as breakdown:
            return breakdown.reason
        finally:
            runs = (run for run in (test.coefficients, self.coefficients) if run is not None and run.steps)
            self.coefficients = max(runs, key=lambda run: len(run.steps), default=None)

    def _follow(self, steps: Iterator[Step]) -> Reason | None:
        history, test, checkpoint, unit = self.history, self.test, self.checkpoint, self._cycle.unit
        assert test.coefficients is not None
        save, stop, alarm = False, False, math.inf
        for step in steps:
            history.append(step.residual_norm * unit)
            if checkpoint is not None:
                save, stop = checkpoint.poll()
            if self.callback is not None:
                self._call(self.callback)
            if not step.residual_norm < _DIVERGED:
                return Reason.DIVERGED if step.residual_norm < math.inf else Reason.NOT_FINITE
            if step.coefficients is not None:
                if not 0 < abs(step.coefficients[0]) < math.inf:
                    return Reason.NOT_FINITE
                test.coefficients.steps.append(step.coefficients)
            elif step.residual_norm > alarm:  # CG watches for this by itself
                if self._has_run_into_the_null_space(history[-1]):
                    return Reason.INCONSISTENT
                alarm = 10 * step.residual_norm
            elif alarm > 1e5 * step.residual_norm:
                alarm = 1e4 * step.residual_norm
            arrived, spent = test.follow(step, unit) <= self._cycle.aim, len(history) > self.maxiter
            if arrived and not (stop or spent):
                return None
            if save or (checkpoint is not None and spent):
                self._save(step, must=stop, arrived=arrived)
            if stop or spent:
                return Reason.INTERRUPTED if stop else Reason.MAX_ITERATIONS
        return None

    def _call(self, callback: Callable[[State], Any]) -> None:
        with self.system.team.users_code():
            callback(State(self.iterations, self.history[-1], lambda: self.x.values))

    def _verify(self) -> None:
        if self.nullspace is not None:
            self.nullspace.project(self.x.values)
        self._gauge = self.test.verify(self.x.values, self.r)

    def _return_to_best(self) -> None:
        if self._best is None:
            self.x.values.fill(0.0)
            self._gauge = self.test.verify(None, self.r)
        else:
            self.x.values[:] = self._best
            self._verify()

    def _save(self, step: Step | None, must: bool = False, arrived: bool = False) -> None:
        assert self.checkpoint is not None
        tables, vectors, recurrence = {"history": np.array(self.history)}, {"x": self.x.values}, None
        if step is not None and step.direction is not None and self.test.coefficients is not None:
            tables["coefficients"] = np.ravel(self.test.coefficients.steps)
            vectors |= {"r": self.r, "p": step.direction} | (
                {} if self._best is None else {"best": self._best}
            )
            recurrence = {
                "cycle": asdict(self._cycle),
                "arrived": arrived,
                "energy": self.test.coefficients.energy,
                "tolerance": self.test.tolerance,
            }
        self.checkpoint.save(Saved(tables, vectors, recurrence), must)

    def _give_up(self, reason: Reason) -> Reason:
        """Settle on the iterate to return: the last one if it is of any use, and else the best."""
        lost = self.system.team.any(not np.isfinite(self.x.values).all())
        if lost or (reason in _WANDERINGS and not self._gauge <= self._cycle.best):
            self._return_to_best()
        return reason
