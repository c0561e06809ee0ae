"""What CG's coefficients tell for free: eigenvalues, and the size of the error."""

import math
from functools import cached_property

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.estimate import accept_estimates
from parcg.methods.guards import Breakdown
from parcg.methods.spectrum import tridiagonal
from parcg.methods.system import System
from parcg.reason import Reason


class Coefficients:
    """α, β and r·z of each step in one unbroken run of CG, which began after `first` iterations.

    `energy` is ‖x*‖² − ‖x* − x‖² in the norm of A for the x at its start, in the units of r·z.
    """

    def __init__(self, first: int, energy: float, steps: list[tuple[float, float, float]]) -> None:
        self.first, self.energy, self.steps = first, energy, steps
        self._drops, self._estimates = np.empty((2, 64))
        self._seen, self._accepted, self._fallen = 0, 0, 0.0

    def _catch_up(self) -> None:
        for last in range(self._seen, len(self.steps)):
            if last == len(self._drops):
                self._drops, self._estimates = np.tile(self._drops, 2), np.tile(self._estimates, 2)
            alpha, _, rz = self.steps[last]
            self._drops[last] = drop = abs(alpha * rz)  # Hestenes and Stiefel's (6:1); (6:2) sums them
            self._fallen += drop
            self._accepted = accept_estimates(self._drops, last, self._estimates, self._accepted)
        self._seen = len(self.steps)

    def _relative(self, squares: Vector | float) -> Vector:
        sign = math.copysign(1.0, self.steps[0][0] * self.steps[0][2])  # of A
        with np.errstate(all="ignore"):
            return np.sqrt(np.divide(squares, max(sign * self.energy + self._fallen, 0.0)))

    def errors(self) -> Vector:
        """The relative A-norm error of each iterate that lies far enough back to be estimated."""
        self._catch_up()
        return self._relative(self._estimates[: self._accepted])

    def latest_error(self) -> float:
        """The last of `errors`. As the error only falls, it holds for the newest iterate too."""
        self._catch_up()
        return float(self._relative(self._estimates[self._accepted - 1])) if self._accepted else math.inf

    def final_error(self) -> float:
        """`latest_error`, or if it is smaller, what the last residual and the least eigenvalue allow."""
        latest, (_, beta, rz) = self.latest_error(), self.steps[-1]
        return min(latest, float(self._relative(abs(beta * rz) / (min(self.extremes) or math.nan))))

    def _eigenvalues(self, **selection: object) -> Vector:
        from scipy.linalg import eigvalsh_tridiagonal  # slow to import

        diagonal, beside, unit = tridiagonal(self.steps)
        return eigvalsh_tridiagonal(diagonal, beside, **selection) / unit

    @cached_property
    def eigenvalues(self) -> Vector:
        """Those of the Lanczos matrix, ascending."""
        return self._eigenvalues(lapack_driver="sterf")

    @property
    def extremes(self) -> list[float]:
        """The magnitudes of the first and the last eigenvalue."""
        ends = (self._eigenvalues(select="i", select_range=(k, k)) for k in (0, len(self.steps) - 1))
        return [abs(float(end[0])) for end in ends]


class Estimates:
    """The coefficients of the run of CG that is under way, and of the longest so far."""

    def __init__(self) -> None:
        self.current = self._longest = Coefficients(0, 0.0, [])

    def record(self, coefficients: tuple[float, float, float]) -> None:
        if not 0 < abs(coefficients[0]) < math.inf:
            raise Breakdown(Reason.NOT_FINITE)
        self.current.steps.append(coefficients)

    def begin(self, run: Coefficients) -> None:
        self._longest, self.current = self.longest or run, run

    @property
    def longest(self) -> Coefficients | None:
        """None, if the method gives no coefficients."""
        run = max(self.current, self._longest, key=lambda run: len(run.steps))
        return run if run.steps else None


def energy(system: System, x: Vector, r: Vector, unit: float) -> float:
    """x·(b + r) = ‖x*‖² − ‖x* − x‖² in the norm of A, over the square of `unit`."""
    with np.errstate(over="ignore", invalid="ignore"):
        return system.dots((x, (system.b + r) / unit))[0] / unit
