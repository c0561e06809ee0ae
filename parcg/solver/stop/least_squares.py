"""The test for least squares."""

import numpy as np

from parcg.arrays import EPSILON, Vector, power_of_two
from parcg.matrix.scaling import Scaling
from parcg.methods.system import Step
from parcg.parallel.noise import random_vector
from parcg.reason import Reason
from parcg.solver.stop.criterion import Criterion, Verdict
from parcg.solver.stop.trial import Scales, Trial

_EXACT = 1e-13  # of b, or of the rows' terms: about the residual that rounding leaves if there is a solution
_COSINE = 10.0  # the cosine that it leaves is so many times smaller
_NOISE = 16 * EPSILON  # of the terms of each sum in Aᴴr


class LeastSquares(Criterion):
    """Aᴴr is at most rtol times Aᴴb, also over the diagonal of AᴴA, `columns`, and the error is as small.

    The error is the residual of the normal equations times up to κ(A)², and no preconditioner sees the
    nearly dependent columns that cause that. So the recurrence goes on until ‖r‖/‖b‖, or else the cosine
    between r and the range of A, is rtol². The true residual cannot show so many digits.
    """

    def __init__(self, scales: Scales, columns: Scaling, rtol: float, accepts_rounding: bool) -> None:
        self._system, self._columns, self._b_norm = scales.system, columns, scales.b_norm
        self._rtol, self._accepts_rounding = rtol, accepts_rounding
        self._target = self._watched = max(rtol**2, _EXACT)
        self._unit = power_of_two(self._b_norm)
        self._of_b = self._normal_norms(self._system.b)

    def _normal_norms(self, r: Vector) -> Vector:
        system, s = self._system, self._system.vector()
        system.A.multiply_adjoint((r / self._unit).astype(system.dtype, copy=False), s, exactly=True)
        s /= system.size_of_A
        return np.array(system.A.columns.norms(s, self._columns.applied(s)))

    def watched(self, step: Step, unit: float) -> float:
        self._watched = min(_COSINE * step.cosine, step.residual_norm * unit / (self._b_norm or 1.0))
        return self._watched

    def judge(self, trial: Trial) -> Verdict:
        rtol, has_arrived, norms = self._rtol, trial.progress.has_arrived, self._normal_norms(trial.r)
        is_small = trial.norm <= rtol * self._b_norm
        is_exact = trial.scaled_norm <= _EXACT * trial.rows.norm(trial.terms)
        if is_exact and (is_small or self._accepts_rounding):
            return Verdict(Reason.CONVERGED if is_small else Reason.BACKWARD_ERROR)
        if has_arrived and self._accepts_rounding:
            terms = trial.terms
        else:  # with random signs, the m terms of each sum in Aᴴr cancel to 1/√m of their size
            terms = abs(trial.r) * self._system.A.rows.size**0.5
        noises = self._normal_norms(_NOISE * terms * random_vector(self._system.A.rows))
        allowed = np.maximum((rtol if has_arrived else rtol**2) * self._of_b, noises)
        if (norms <= allowed).all():
            return Verdict(Reason.CONVERGED if is_small else Reason.LEAST_SQUARES)
        if not has_arrived or norms[0] > allowed[0]:
            return Verdict(target=self._target, measure=norms[1])
        # Without a preconditioner, heavy columns have hidden the others.
        return Verdict(target=self._watched * allowed[1] / norms[1] / 2, residual=trial.r, measure=norms[1])
