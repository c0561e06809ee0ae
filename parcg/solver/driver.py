"""Run a method until the recomputed residual passes, or until it is plain that it will not."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from parcg.arrays import EPSILON, Vector, zeros
from parcg.errors import InputError
from parcg.kernels.vectors import xpay
from parcg.methods import Method
from parcg.methods.guards import Breakdown
from parcg.methods.system import Iterate, System
from parcg.reason import Reason

_FIRST_DEPTH = 0.1  # how far the first restart tries to lower the residual
_PATIENCE = 3  # restarts in a row that may fail to help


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


class Run:
    """One solve. After `finish`, `x` is the answer and `norm` its recomputed residual norm."""

    def __init__(self, system: System, method: Method, rules: Rules, b: Vector, x0: Vector | None) -> None:
        self.system, self.method, self.rules, self.b = system, method, rules, b
        self.team = system.A.rows._team
        self.b_norm = system.norm(b)
        if math.isinf(self.b_norm):
            raise InputError("the norm of b overflows: scale the system down")
        self.tolerance = max(rules.rtol * self.b_norm, rules.atol)
        self.x, self.r, self.norm = Iterate(system.vector()), zeros(len(b), b.dtype), self.b_norm
        self.r[:] = b
        if x0 is not None and self.b_norm > 0:
            self.x.values[:] = x0
            self._recompute()
        self.history = [self.norm]
        # The best iterate that has been verified. None stands for zero.
        self._best, self._best_norm = x0, self.norm

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def finish(self) -> Reason:
        """Iterate, and restart from the true residual for as long as that helps."""
        if not math.isfinite(self.norm):
            return Reason.NOT_FINITE
        aim, depth, failures = max(self.tolerance, EPSILON * self.norm), _FIRST_DEPTH, 0
        while self.norm > self.tolerance:
            stop = self._descend(aim)
            self._recompute()
            if self.norm <= self.tolerance:
                break
            failures = 0 if self.norm < 0.7 * self._best_norm else failures + 1
            if stop is None and not math.isfinite(self.norm):
                stop = Reason.NOT_FINITE
            elif stop is None and failures == _PATIENCE:
                stop = Reason.STAGNATED
            elif stop is Reason.INCONSISTENT and not failures:
                stop = None  # merely ill-conditioned, perhaps
            if stop is not None:
                return self._give_up(stop)
            if self.norm < self._best_norm:
                self._best, self._best_norm = self.x.values.copy(), self.norm
            # Aim further down for as long as the recurrence tells the truth.
            depth = max(depth * depth, EPSILON) if self.norm <= 2 * aim else _FIRST_DEPTH
            aim = max(self.tolerance / 2, depth * self.norm)
        return Reason.CONVERGED

    def _descend(self, aim: float) -> Reason | None:
        """Run the method from x and r until its residual norm is at most `aim`, or it must stop."""
        history, maxiter, callback = self.history, self.rules.maxiter, self.rules.callback
        if self.iterations >= maxiter:
            return Reason.MAX_ITERATIONS
        # A power of two, so that the scaling itself rounds nothing.
        self.x.unit = unit = math.ldexp(1.0, max(math.frexp(self.norm)[1] - 1, -1022))
        self.r *= 1 / unit
        try:
            for step in self.method.steps(self.system, self.x, self.r):
                norm = step.residual_norm * unit
                history.append(norm)
                if callback is not None:
                    self._call(callback, norm)
                if norm <= aim:
                    return None
                if not norm < math.inf:
                    return Reason.NOT_FINITE
                if len(history) > maxiter:
                    return Reason.MAX_ITERATIONS
        except Breakdown as breakdown:
            return breakdown.reason
        return None

    def _call(self, callback: Callable[[State], Any], norm: float) -> None:
        try:
            callback(State(self.iterations, norm, self.x))
        except Exception as error:
            self.team.defer(error)

    def _recompute(self) -> None:
        self.system.multiply(self.x.values, self.r, exactly=True)
        xpay(self.b, -1.0, self.r)
        self.norm = self.system.norm(self.r)

    def _give_up(self, reason: Reason) -> Reason:
        """Settle on the iterate to return: the last one if it is of any use, and else the best."""
        lost = self.team.any(not np.isfinite(self.x.values).all())
        wandered = reason in (Reason.STAGNATED, Reason.INCONSISTENT) and not self.norm <= self._best_norm
        if lost or wandered:
            self.x.values[:] = 0.0 if self._best is None else self._best
            self.norm = self._best_norm
        return reason
