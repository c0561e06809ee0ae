"""Run a method until the recomputed residual passes, or until it is plain that it will not."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from parcg.arrays import EPSILON, Vector, aligned_copy
from parcg.errors import InputError
from parcg.methods import Method
from parcg.methods.guards import Breakdown
from parcg.methods.system import Iterate, Step, System
from parcg.reason import Reason
from parcg.solver.checkpoint import Checkpoint, Saved
from parcg.solver.nullspace import NullSpace
from parcg.solver.residual import recompute, rounding

_PATIENCE = 3  # restarts in a row that may fail to help
_PAUSES = Reason.INTERRUPTED, Reason.MAX_ITERATIONS


@dataclass(frozen=True)
class Rules:
    """When to stop, and whom to tell on the way."""

    rtol: float
    atol: float
    maxiter: int
    callback: Callable[["State"], Any] | None


class State:
    """What a callback is shown: `iteration`, `residual_norm` (as the recurrence gives it) and `x`."""

    def __init__(self, iteration: int, residual_norm: float, x: Iterate) -> None:
        self.iteration, self.residual_norm, self._x = iteration, residual_norm, x

    @property
    def x(self) -> Vector:
        """A copy of this rank's entries of the iterate, made when it is asked for."""
        return self._x.values.copy()


@dataclass
class _Cycle:
    """One run of the recurrence, from a true residual to the next."""

    start_norm: float
    best_norm: float
    """The least true residual norm so far."""
    aim: float
    """The norm at which the residual is next recomputed."""
    failures: int = 0
    """How many cycles in a row have not helped."""


class Run:
    """One solve. After `finish`, `x` is the answer and `norm` its recomputed residual norm."""

    def __init__(
        self,
        system: System,
        method: Method,
        rules: Rules,
        b: Vector,
        nullspace: NullSpace | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.system, self.method, self.rules = system, method, rules
        self.nullspace, self.checkpoint, self.team = nullspace, checkpoint, system.A.rows._team
        self.b, self.b_norm = b, system.A.rows.norm(b)
        if math.isinf(self.b_norm):
            raise InputError("the norm of b overflows: scale the system down")
        if nullspace is not None:
            self.b = b.copy()
            nullspace.project(self.b)
            if system.A.rows.norm(self.b) <= 4 * EPSILON * self.b_norm:  # only rounding is left
                self.b.fill(0.0)
            self.b_norm = system.A.rows.norm(self.b)
        self.tolerance = max(rules.rtol * self.b_norm, rules.atol)
        self.x, self.r, self.norm = Iterate(system.vector()), aligned_copy(self.b), self.b_norm
        self._resumed: dict[str, Any] = {}

    def start(self, x0: Vector | None, saved: Saved | None) -> None:
        """From a checkpoint, from x0, or from zero."""
        start = x0 if saved is None else saved.vectors["x"]
        if start is not None and self.b_norm > 0:
            self.x.values[:] = start
            self._recompute()
        self.history = [self.norm] if saved is None else saved.history
        self._cycle = _Cycle(self.norm, self.norm, max(self.tolerance, EPSILON * self.norm))
        self._best = start  # the best iterate that has been verified; None stands for zero
        if saved is not None and saved.recurrence is not None:
            scalars = dict(saved.recurrence)
            self._resumed = {"p": aligned_copy(saved.vectors["p"]), "beta": scalars.pop("beta")}
            self._cycle, self._best = _Cycle(**scalars), saved.vectors.get("best")  # type: ignore[arg-type]
            self.r[:] = saved.vectors["r"]

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def finish(self) -> Reason:
        reason = self._iterate()
        if self.checkpoint and reason not in _PAUSES:
            self._save(None)
        return reason

    def _iterate(self) -> Reason:
        """Restart from the true residual for as long as that helps."""
        suspected = False
        while not self.norm <= self.tolerance:
            if not math.isfinite(self.norm):
                return self._give_up(Reason.NOT_FINITE)
            if self._cycle.failures >= _PATIENCE:
                return self._give_up(Reason.STAGNATED)
            stop = self._descend()
            self._recompute()
            if self.norm <= self.tolerance:
                break
            helped = self.norm < 0.7 * self._cycle.best_norm
            if stop is Reason.INCONSISTENT and not suspected:
                suspected = True  # a second cycle tells a singular matrix from an ill-conditioned one
            elif suspected and not helped and stop not in _PAUSES:
                return self._give_up(Reason.INCONSISTENT)
            elif stop is not None and stop is not Reason.INCONSISTENT:
                return self._give_up(stop)
            self._restart(helped)
        return Reason.CONVERGED if self.nullspace is None else Reason.CONVERGED_PROJECTED

    def _restart(self, helped: bool) -> None:
        """Plan a cycle that aims below the tolerance, but not far below what rounding allows."""
        last, norm = self._cycle, self.norm
        if norm < last.best_norm:
            self._best = self.x.values.copy()
        floor = max(self.tolerance, EPSILON * norm, rounding(self.system, self.x.values, self.b, self.r))
        failures = 0 if helped else last.failures + 1
        self._cycle = _Cycle(norm, min(last.best_norm, norm), min(floor, norm) / 2, failures)

    def _descend(self) -> Reason | None:
        """Run the method from x and r until it reaches the cycle's aim, or must stop."""
        history, maxiter, callback = self.history, self.rules.maxiter, self.rules.callback
        if self.iterations >= maxiter:
            return Reason.MAX_ITERATIONS
        aim, checkpoint, save, stop = self._cycle.aim, self.checkpoint, False, False
        # A power of two, so that the scaling itself rounds nothing.
        self.x.unit = unit = math.ldexp(1.0, max(math.frexp(self._cycle.start_norm)[1] - 1, -1022))
        resumed, self._resumed = self._resumed, {}
        if not resumed:
            self.r *= 1 / unit
            if self.nullspace is not None:
                self.nullspace.project(self.r)
        try:
            for step in self.method.steps(self.system, self.x, self.r, **resumed):
                norm = step.residual_norm * unit
                history.append(norm)
                if checkpoint is not None:
                    save, stop = checkpoint.poll()
                if callback is not None:
                    self._call(callback, norm)
                if not norm < math.inf:
                    return Reason.NOT_FINITE
                if norm <= aim and not stop:
                    return None
                if save or (checkpoint is not None and len(history) > maxiter):
                    self._save(step if norm > aim else None, must=stop)
                if stop or len(history) > maxiter:
                    return Reason.INTERRUPTED if stop else Reason.MAX_ITERATIONS
        except Breakdown as breakdown:
            return breakdown.reason
        return None

    def _call(self, callback: Callable[[State], Any], norm: float) -> None:
        try:
            callback(State(self.iterations, norm, self.x))
        except Exception as error:
            self.team.defer(error)

    def _recompute(self) -> None:
        if self.nullspace is not None:
            self.nullspace.project(self.x.values)
        self.norm = recompute(self.system, self.x.values, self.b, self.r, self.tolerance)

    def _save(self, step: Step | None, must: bool = False) -> None:
        assert self.checkpoint is not None
        vectors, recurrence = {"x": self.x.values}, None
        if step is not None and step.direction is not None:
            vectors |= {"r": self.r, "p": step.direction}
            vectors |= {} if self._best is None else {"best": self._best}
            recurrence = asdict(self._cycle) | {"beta": step.beta}
        self.checkpoint.save(np.array(self.history), vectors, recurrence, must)

    def _give_up(self, reason: Reason) -> Reason:
        """Settle on the iterate to return: the last one if it is of any use, and else the best."""
        lost = self.team.any(not np.isfinite(self.x.values).all())
        wandered = (
            reason in (Reason.STAGNATED, Reason.INCONSISTENT) and not self.norm <= self._cycle.best_norm
        )
        if lost or wandered:
            self.x.values[:] = 0.0 if self._best is None else self._best
            self._recompute()
        return reason
