"""What a criterion is given and what it answers, and the plain ways to combine criteria."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.methods.system import Step
from parcg.reason import Reason
from parcg.solver.stop.trial import Trial


class Verdict(NamedTuple):
    """Why x is accepted, or else what the iteration is to do before x is judged again."""

    reason: Reason | None = None
    target: float = math.inf
    """What the criterion watches must fall to this,"""
    gain: float = math.inf
    """and the residual to this share of its peak."""
    residual: Vector | None = None
    """The residual to work on, if not the true one as it is."""
    rows: Vector | None = None
    """A mask of the rows in which to do so, if not all."""
    measure: float | None = None
    """What shows whether a restart has helped, if not the norm of that residual."""
    fallback: Callable[[], Reason | None] = lambda: None
    """Why x is accepted all the same, if restarts no longer help."""

    def wanted(self, trial: Trial) -> Vector:
        r = trial.in_range if self.residual is None else self.residual
        return r if self.rows is None else np.where(self.rows, r, 0.0)


class Criterion:
    """Both methods give the same answer on all ranks."""

    def judge(self, trial: Trial) -> Verdict:
        """Collective."""
        raise NotImplementedError

    def watched(self, step: Step, unit: float) -> float:
        """What is compared with the target in each iteration. The method's residual is divided by `unit`."""
        return step.residual_norm * unit


class Both(Criterion):
    """The second is asked only once the first accepts, and so costs nothing until then."""

    def __init__(self, first: Criterion, second: Criterion) -> None:
        self._first, self._second = first, second
        self.watched = first.watched  # type: ignore[method-assign]

    def judge(self, trial: Trial) -> Verdict:
        first = self._first.judge(trial)
        if first.reason is None or (second := self._second.judge(trial)).reason is not None:
            return first
        return second._replace(fallback=lambda: second.fallback() and first.reason)


class AtLeast(Criterion):
    """So many iterations, unless no residual is left to iterate on."""

    def __init__(self, iterations: int) -> None:
        self._iterations = iterations

    def judge(self, trial: Trial) -> Verdict:
        if trial.progress.iterations >= self._iterations or not trial.norm:
            return Verdict(Reason.CONVERGED)
        return Verdict(gain=1.0, residual=trial.r, fallback=lambda: Reason.CONVERGED)
