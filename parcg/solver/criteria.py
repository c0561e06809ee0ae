"""What counts as converged. Each test reduces an iterate to a gauge, which must meet a tolerance."""

import math

import numpy as np

from parcg.arrays import EPSILON, Vector, power_of_two
from parcg.errors import InputError
from parcg.kernels.vectors import axpy, xpay
from parcg.matrix.share import Share
from parcg.methods.system import Step, System
from parcg.reason import Reason
from parcg.solver.coefficients import Coefficients

_ODD_FACTOR = 0.7310585786300049  # any factor that makes a product round differently


def checked_norm(b_norm: float) -> float:
    if math.isinf(b_norm):
        raise InputError("the norm of b overflows: scale the system down")
    return b_norm


class ResidualTest:
    """‖b − Ax‖ ≤ max(rtol·‖b‖, atol). After `verify`, `norm` is the residual's."""

    reason = Reason.CONVERGED
    coefficients: Coefficients | None = None
    """Those of the run of CG that is under way."""

    def __init__(self, system: System, rtol: float, atol: float) -> None:
        self.system = system
        self.norm = self.b_norm = checked_norm(system.norm(system.b))
        self.tolerance = max(rtol * self.b_norm, atol)

    def follow(self, step: Step, unit: float) -> float:
        """The gauge as the recurrence has it, which works on the residual over `unit`."""
        return step.residual_norm * unit

    def verify(self, x: Vector | None, r: Vector) -> float:
        """Set r = b − Ax, and return the true gauge. None stands for zero."""
        system = self.system
        if x is None:
            r[:], self.norm = system.b, self.b_norm
            return self.norm
        system.residual(x, r)
        self.norm = system.norm(r)
        # Near the limit of float64, a residual can pass by the luck of its own rounding. Then it must
        # pass in extended precision too.
        passes = self.norm <= self.tolerance
        if passes and isinstance(system.A, Share) and self.norm + self._rounding(x, r) > self.tolerance:
            r[:] = system.b - system.A.multiply_precisely(x)
            self.norm = max(self.norm, system.norm(r))
        return self.norm

    def floor(self, x: Vector, r: Vector) -> float:
        """The gauge below which rounding rules, if that is known."""
        return self._rounding(x, r)

    def _rounding(self, x: Vector, r: Vector) -> float:
        """How much a second evaluation of the residual differs from r."""
        other = np.empty_like(r)
        self.system.A.multiply(_ODD_FACTOR * x, other, exactly=True)
        xpay(self.system.b, -1 / _ODD_FACTOR, other)
        axpy(-1.0, r, other)
        return self.system.norm(other)


class LeastSquaresTest(ResidualTest):
    """The same test on b − Ax, or on Aᴴ(b − Ax) against Aᴴb."""

    def __init__(self, system: System, rtol: float, atol: float) -> None:
        super().__init__(system, rtol, atol)
        self._unit = power_of_two(self.b_norm)
        of_b = self._normal(system.b)
        tolerance = max(rtol * of_b, atol / self._unit / system.size_of_A)
        # The weight puts the second test on the scale of the first.
        self._weight = self.tolerance / tolerance if tolerance else self.b_norm / (of_b or 1e-300)

    def _normal(self, r: Vector) -> float:
        s = self.system.vector()
        self.system.A.multiply_adjoint(r / self._unit, s, exactly=True)
        return self.system.norm(s) / self.system.size_of_A

    def follow(self, step: Step, unit: float) -> float:
        return min(step.residual_norm * unit, step.normal_norm * (unit / self._unit) * self._weight)

    def verify(self, x: Vector | None, r: Vector) -> float:
        norm = super().verify(x, r)
        self.reason = Reason.CONVERGED if norm <= self.tolerance else Reason.LEAST_SQUARES
        return min(norm, self._normal(r) * self._weight)

    def floor(self, x: Vector, r: Vector) -> float:
        return 0.0


class ErrorTest(ResidualTest):
    """The estimate of ‖x* − x‖ over ‖x*‖, in the norm of A, is at most error_rtol."""

    reason = Reason.ERROR_ESTIMATE

    def __init__(self, system: System, error_rtol: float) -> None:
        super().__init__(system, 0.0, 0.0)
        self.tolerance = error_rtol

    def follow(self, step: Step, unit: float) -> float:
        assert self.coefficients is not None
        spent = step.residual_norm <= EPSILON  # so no later step will bring an estimate
        return 0.0 if spent else self.coefficients.latest_error()

    def verify(self, x: Vector | None, r: Vector) -> float:
        system = self.system
        if x is None:
            r[:], self.norm = system.b, self.b_norm
            return float(self.norm > 0)
        system.residual(x, r)
        self.norm = system.norm(r)
        if not 0 < self.norm < math.inf:
            return self.norm
        # The estimate rests on the recurred residual. One step along the true one bounds the error below.
        unit, z, Az = power_of_two(self.norm), system.vector(), system.vector()
        system.precondition(r / unit, z)
        system.multiply(z, Az)
        rz, zAz = system.dots((r / unit, z), (z, Az))
        drop = abs(rz * (rz / zAz)) / system.size_of_A if zAz else math.inf
        at_least = math.sqrt(drop / (abs(energy(system, x, r, unit)) + drop or 1.0))
        run = self.coefficients
        return max(at_least, min(run.final_error(), 1.0) if run is not None and run.steps else 1.0)

    def floor(self, x: Vector, r: Vector) -> float:
        return 0.0


def energy(system: System, x: Vector, r: Vector, unit: float) -> float:
    """x·(b + r) = ‖x*‖² − ‖x* − x‖² in the norm of A, over the square of `unit`."""
    with np.errstate(over="ignore", invalid="ignore"):
        return system.dots((x, (system.b + r) / unit))[0] / unit
