"""The test on CG's estimate of the error in the norm of A."""

import math

from parcg.arrays import EPSILON, power_of_two
from parcg.methods.system import Step
from parcg.reason import Reason
from parcg.solver.coefficients import Estimates, energy
from parcg.solver.stop.criterion import Criterion, Verdict
from parcg.solver.stop.trial import Trial


class EnergyError(Criterion):
    """The estimate of ‖x* − x‖ over ‖x*‖, in the norm of A, is at most the tolerance."""

    def __init__(self, tolerance: float, estimates: Estimates) -> None:
        self._tolerance, self._estimates = tolerance, estimates

    def watched(self, step: Step, unit: float) -> float:
        return self._estimates.current.latest_error()

    def judge(self, trial: Trial) -> Verdict:
        error = self.error(trial)
        if error <= self._tolerance:
            return Verdict(Reason.ERROR_ESTIMATE)
        return Verdict(
            target=max(self._tolerance / (1 if trial.progress.is_start else 2), EPSILON), measure=error
        )

    def error(self, trial: Trial) -> float:
        system, run = trial.system, self._estimates.current
        if not trial.norm or trial.is_zero:
            return float(trial.norm > 0)
        # The estimate comes from the recursive residual. A step along the true one gives a lower bound.
        unit, z, Az = power_of_two(trial.norm), system.vector(), system.vector()
        system.precondition(trial.r / unit, z)
        system.multiply(z, Az)
        rz, zAz = system.dots((trial.r / unit, z), (z, Az))
        drop = abs(rz * (rz / zAz)) / system.size_of_A if zAz else math.inf
        at_least = math.sqrt(drop / (abs(energy(system, trial.x, trial.r, unit)) + drop or 1.0))
        return max(at_least, min(run.final_error(), 1.0) if run.steps else 1.0)
