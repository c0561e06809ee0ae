"""The test on the norm of the residual."""

import math

from parcg.arrays import EPSILON
from parcg.reason import Reason
from parcg.solver.stop.criterion import Criterion, Verdict
from parcg.solver.stop.trial import Trial

_MARGIN = 0.5  # a restart aims below the tolerance, since the recursive residual underestimated the true one
_FLOOR = 0.25  # of `Trial.rounding`: about the least residual that can be had
_ABOVE_ROUNDING = 2.0  # the least tolerance relative to the start, in units of `Trial.rounding`


class Residual(Criterion):
    """‖b − Ax‖₂ ≤ tolerance."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance

    def judge(self, trial: Trial) -> Verdict:
        tolerance = self._tolerance
        # Near the limit of float64, a residual can pass by the luck of its own rounding.
        if trial.norm <= tolerance < trial.norm + trial.rounding:
            trial.recompute_precisely()
        if trial.norm <= tolerance:
            return Verdict(Reason.CONVERGED)
        if trial.progress.is_start:
            return Verdict(target=tolerance)
        return Verdict(target=_MARGIN * min(max(tolerance, _FLOOR * trial.rounding), trial.norm))


def reference_of_start(start: Trial, rtol: float) -> float:
    """‖b − Ax0‖, or more if rtol times that would be below its rounding error. Collective."""
    reference = max(start.norm, _ABOVE_ROUNDING * start.rounding / max(rtol, EPSILON))
    return reference if reference < math.inf else 0.0
