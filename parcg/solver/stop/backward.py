"""The test on the backward error, for systems whose residual rounding keeps above the tolerance."""

from parcg.reason import Reason
from parcg.solver.stop.criterion import Criterion, Verdict
from parcg.solver.stop.error import Errors, FieldError
from parcg.solver.stop.trial import Trial

_OUT_OF_REACH = 0.5  # of `Trial.rounding`: only luck would meet a tolerance below this


class OrAtRounding(Criterion):
    """Once rounding has stopped the residual, refine every field until x is as good as a direct solver's.

    `accepts` says whether that counts as converged. `tolerance` is the inner criterion's for the residual.
    """

    def __init__(self, inner: Criterion, error: FieldError, tolerance: float, accepts: bool) -> None:
        self._inner, self._error, self._tolerance, self._accepts = inner, error, tolerance, accepts
        self.watched = inner.watched  # type: ignore[method-assign]

    def judge(self, trial: Trial) -> Verdict:
        verdict = self._inner.judge(trial)
        has_stopped = not trial.progress.is_start and trial.norm > self._tolerance and trial.is_at_rounding
        if verdict.reason is not None or not has_stopped:
            return verdict
        is_out_of_reach = self._accepts and self._tolerance / _OUT_OF_REACH < trial.rounding
        if is_out_of_reach and self._error.is_direct_solve(trial):
            return Verdict(Reason.BACKWARD_ERROR)
        errors = Errors(self._error, trial)
        refinement = errors.verdict(errors.excess_over_rounding)
        if refinement.reason is None:
            verdict = refinement
        elif is_out_of_reach and trial.norm < trial.rounding:
            return Verdict(Reason.BACKWARD_ERROR)
        if self._accepts and (errors.is_as_direct() or errors.pass_all()):
            return verdict._replace(fallback=lambda: Reason.BACKWARD_ERROR)
        return verdict


class OrBackwardError(Criterion):
    """Also accept an x whose componentwise backward error is at most the tolerance."""

    def __init__(self, inner: Criterion, tolerance: float) -> None:
        self._inner, self._tolerance = inner, tolerance
        self.watched = inner.watched  # type: ignore[method-assign]

    def judge(self, trial: Trial) -> Verdict:
        verdict = self._inner.judge(trial)
        if verdict.reason is None and trial.backward_error() <= self._tolerance:
            return Verdict(Reason.BACKWARD_ERROR)
        return verdict
