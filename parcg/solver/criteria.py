"""What counts as converged. Each test measures an iterate twice: as given, and with A's rows scaled."""

import math
from typing import NamedTuple

import numpy as np

from parcg.arrays import EPSILON, Vector, power_of_two
from parcg.errors import InputError
from parcg.kernels.vectors import axpy, xpay
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.scaling import SLACK, Scaling
from parcg.methods.system import Step, System
from parcg.parallel.noise import random_vector
from parcg.reason import Reason
from parcg.solver.coefficients import Estimates, energy

_ODD_FACTOR = 0.7310585786300049  # any factor that makes a product round differently
_ABOVE_ROUNDING = 8.0  # the least tolerance relative to the start, in units of the residual's rounding error
_DECOUPLED = 1e-12  # a row whose other terms are below this share of its diagonal only fixes a boundary value
_ROOM = 3.0  # by which the residual that rounding leaves may differ from one solve to another


class Measure(NamedTuple):
    """How far an iterate is from the solution. Both parts are on the scale of the test's tolerance."""

    plain: float
    scaled: float

    @property
    def worst(self) -> float:
        """What must meet the tolerance."""
        return self.scaled / SLACK if self.scaled / SLACK > self.plain else self.plain


def checked_norm(b_norm: float) -> float:
    if math.isinf(b_norm):
        raise InputError("the norm of b overflows: scale the system down")
    return b_norm


class ResidualTest:
    """‖r‖ ≤ max(rtol·‖b‖, atol), and ‖D⁻¹r‖/‖D⁻¹b‖ is within `SLACK` of that over ‖b‖.

    After `verify`, `norm` and `scaled_residual` are those of the true residual.
    """

    reason, keyword, scaled_residual = Reason.CONVERGED, "rtol", 0.0
    start: tuple[Vector, Vector] | None = None
    """x0 and its residual, if the tolerance is relative to that."""

    def __init__(self, system: System, rows: Scaling | None, rtol: float, atol: float) -> None:
        self.system = system
        b_norm, *scaled = system.A.rows.norms(system.b, *([] if rows is None else [rows.applied(system.b)]))
        self.norm = self.b_norm = self.reference = self.at_zero = checked_norm(b_norm)
        self._rtol, self._atol, self._gain = rtol, atol, 1.0
        self.tolerance = max(rtol * self.b_norm, atol)
        self._scaled_b = scaled[0] if scaled else 0.0
        self.rows = rows if 0 < self._scaled_b < math.inf else None

    def relate_to(self, x0: Vector) -> None:
        """Put the first residual in the place of b, but ask for no less than the rounding of b − Ax0."""
        system, rows = self.system, self.rows
        r0, noise = np.empty_like(system.b), np.empty_like(system.b)
        system.residual(x0, r0)
        system.A.multiply(x0 * system.signs(), noise, exactly=True)
        least = _ABOVE_ROUNDING * EPSILON / self._rtol if self._rtol else 0.0
        reference = max(system.norm(r0), least * (system.norm(noise) + self.b_norm))
        if 0 < reference < math.inf:
            self.start = x0, r0
            self.reference = self.at_zero = reference
            self.tolerance = max(self._rtol * reference, self._atol)
            if rows is not None:
                scaled = max(rows.norm(r0), least * (rows.norm(noise) + self._scaled_b))
                self._gain = self._scaled_b / scaled if 0 < scaled < math.inf else 1.0

    def recurred(self, step: Step, unit: float) -> float:
        """The plain measure of the recursive residual, which the method has divided by `unit`."""
        return step.residual_norm * unit

    def scaled(self, r: Vector, unit: float = 1.0) -> float:
        """The scaled measure of the residual unit·r."""
        return self._relative(r) * unit * self.at_zero * self._gain

    def _relative(self, r: Vector) -> float:
        return 0.0 if self.rows is None else self.rows.norm(r) / self._scaled_b

    def attainable(self, measure: Measure) -> str | None:
        """A tolerance that an x with this measure meets with room to spare, as a keyword."""
        relative = _ROOM * measure.worst / (self.at_zero or 1.0)
        return f"{self.keyword}=1e{math.ceil(math.log10(relative))}" if 0 < relative <= 0.1 else None

    def verify(self, x: Vector | None, r: Vector) -> Measure:
        """Set r = b − Ax, and measure it. None stands for zero."""
        system = self.system
        if x is None:
            r[:], self.norm, self.scaled_residual = system.b, self.b_norm, float(self.rows is not None)
            return Measure(self.norm, self.scaled_residual * self.at_zero * self._gain)
        system.residual(x, r)
        self.norm, *scaled = system.A.rows.norms(r, *([] if self.rows is None else [self.rows.applied(r)]))
        self.scaled_residual = scaled[0] / self._scaled_b if scaled else 0.0
        # Near the limit of float64, a residual can pass by the luck of its own rounding. Then it must
        # pass in extended precision too.
        is_close = self.norm <= self.tolerance and isinstance(system.A, ParMatrix)
        if is_close and self.norm + system.norm(self._rounding(x, r)) > self.tolerance:
            assert isinstance(system.A, ParMatrix)
            r[:] = system.b - system.A.multiply_precisely(x)
            self.norm, self.scaled_residual = max(self.norm, system.norm(r)), self._relative(r)
        return Measure(self.norm, self.scaled_residual * self.at_zero * self._gain)

    def floor(self, x: Vector, r: Vector) -> Measure:
        """The measure of the residual's own rounding error, or zero if that is not known."""
        rounding = self._rounding(x, r)
        return Measure(self.system.norm(rounding), self.scaled(rounding))

    def _rounding(self, x: Vector, r: Vector) -> Vector:
        """How a second evaluation of the residual differs from r."""
        other = np.empty(len(r), r.dtype)
        self.system.A.multiply(_ODD_FACTOR * x, other, exactly=True)
        xpay(self.system.b, -1 / _ODD_FACTOR, other)
        axpy(-1.0, r, other)
        return other


class ErrorTest(ResidualTest):
    """The estimate of ‖x* − x‖ over ‖x*‖, in the norm of A, is at most error_rtol.

    Heavy rows fill that norm as they fill ‖b‖. Where they do, the scaled residual must pass too.
    """

    reason, keyword = Reason.ERROR_ESTIMATE, "error_rtol"

    def __init__(self, system: System, rows: Scaling | None, error_rtol: float, estimates: Estimates) -> None:
        super().__init__(system, rows, 0.0, 0.0)
        self.tolerance, self.at_zero, self._estimates = error_rtol, 1.0, estimates

    def recurred(self, step: Step, unit: float) -> float:
        is_exhausted = step.residual_norm <= EPSILON  # no later step will improve the estimate
        return 0.0 if is_exhausted else self._estimates.current.latest_error()

    def scaled(self, r: Vector, unit: float = 1.0) -> float:
        scaled = super().scaled(r, unit)
        return scaled if scaled * self.b_norm > SLACK * self.system.norm(r) * unit else 0.0

    def verify(self, x: Vector | None, r: Vector) -> Measure:
        system = self.system
        if x is None:
            return Measure(float(super().verify(x, r).plain > 0), self.scaled_residual)
        system.residual(x, r)
        self.norm, self.scaled_residual = system.norm(r), self._relative(r)
        if not 0 < self.norm < math.inf:
            return Measure(self.norm, 0.0)
        # The estimate comes from the recursive residual. A step along the true one gives a lower bound.
        unit, z, Az = power_of_two(self.norm), system.vector(), system.vector()
        system.precondition(r / unit, z)
        system.multiply(z, Az)
        rz, zAz = system.dots((r / unit, z), (z, Az))
        drop = abs(rz * (rz / zAz)) / system.size_of_A if zAz else math.inf
        at_least = math.sqrt(drop / (abs(energy(system, x, r, unit)) + drop or 1.0))
        run = self._estimates.current
        return Measure(max(at_least, min(run.final_error(), 1.0) if run.steps else 1.0), self.scaled(r))

    def floor(self, x: Vector, r: Vector) -> Measure:
        return Measure(0.0, 0.0)


def is_mostly_boundary_values(A: ParOperator, b: Vector) -> bool:
    """Whether most of ‖b‖ lies in rows that have only a diagonal, which inflates ‖D⁻¹b‖. Collective."""
    if A.diagonal is None:
        return False
    A.multiply(probe := random_vector(A.columns).astype(b.dtype), image := np.empty_like(b))
    fixed = abs(image - A.diagonal * probe) <= _DECOUPLED * abs(A.diagonal)
    return A.rows.norm(b * fixed) > A.rows.norm(b * ~fixed)
