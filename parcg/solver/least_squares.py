"""What least squares needs beyond a square system: its own test, and a start where rows are uneven."""

import math

import numpy as np

from parcg.arrays import EPSILON, Vector, power_of_two
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.scaling import Scaling
from parcg.methods.system import Step, System
from parcg.parallel.noise import random_vector
from parcg.reason import Reason
from parcg.solver.criteria import Measure, ResidualTest

_ORTHOGONAL = 16 * EPSILON  # the cosine that rounding leaves between r and a column


class LeastSquaresTest(ResidualTest):
    """The test on r, or that on Aᴴr against Aᴴb, whose scaling `columns` is the diagonal of AᴴA."""

    def __init__(
        self, system: System, rows: Scaling | None, columns: Scaling | None, rtol: float, atol: float
    ) -> None:
        super().__init__(system, rows, rtol, atol)
        self._unit = power_of_two(self.b_norm)
        of_b = self._normal(system.b)
        self._scaled_normal = 0.0 if columns is None else columns.norm(of_b)
        self._columns = columns if 0 < self._scaled_normal < math.inf else None
        normal = system.norm(of_b)
        tolerance = max(rtol * normal, atol / self._unit / system.size_of_A)
        # The weight puts the second test on the scale of the first.
        self._weight = self.tolerance / tolerance if tolerance else self.b_norm / (normal or 1e-300)
        self._scaled_weight = self._weight * normal / (self._scaled_normal or 1.0)
        self._noise = self._rounding_of_normal(system.b).plain

    def _normal(self, r: Vector, unit: float = 1.0) -> Vector:
        s = self.system.vector()
        self.system.A.multiply_adjoint(r * (unit / self._unit), s, exactly=True)
        return s / self.system.size_of_A

    def _measure(self, s: Vector) -> Measure:
        scaled = 0.0 if self._columns is None else self._columns.norm(s) * self._scaled_weight
        return Measure(self.system.norm(s) * self._weight, scaled)

    def _rounding_of_normal(self, r: Vector) -> Measure:
        """With random signs, the m terms of each sum in Aᴴr cancel only to 1/√m of their size."""
        rows = self.system.A.rows
        return self._measure(self._normal(r * random_vector(rows), _ORTHOGONAL * math.sqrt(rows.size)))

    def recurred(self, step: Step, unit: float) -> float:
        normal = step.normal_norm * (unit / self._unit) * self._weight
        return 0.0 if normal <= self._noise / 2 else min(step.residual_norm * unit, normal)

    def scaled(self, r: Vector, unit: float = 1.0) -> float:
        of_r = super().scaled(r, unit)
        return of_r if self._columns is None else min(of_r, self._measure(self._normal(r, unit)).scaled)

    def verify(self, x: Vector | None, r: Vector) -> Measure:
        of_r, normal = super().verify(x, r), self._measure(self._normal(r))
        self.reason = Reason.CONVERGED if of_r.plain <= self.tolerance else Reason.LEAST_SQUARES
        measure = Measure(min(of_r.plain, normal.plain), of_r.scaled)
        if self._columns is not None or (of_r.plain > self.tolerance >= normal.plain):
            measure = measure._replace(scaled=min(of_r.scaled, normal.scaled))
        if self.tolerance < measure.worst < math.inf:
            noise = self._rounding_of_normal(r)
            self._noise = noise.plain
            if normal.plain <= noise.plain and normal.scaled <= noise.scaled:  # r is orthogonal to A
                return Measure(0.0, 0.0)
        return measure

    def floor(self, x: Vector, r: Vector) -> Measure:
        return Measure(0.0, 0.0)


class RowScaled(ParOperator):
    """A with each row multiplied by its weight. That does not move the solution of a consistent system."""

    def __init__(self, A: ParOperator, weights: Vector) -> None:
        self.rows, self.columns, self.dtype, self._A, self._weights = A.rows, A.columns, A.dtype, A, weights

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        self._A.multiply(x, y, exactly)
        y *= self._weights

    def multiply_adjoint(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        self._A.multiply_adjoint(np.multiply(x, self._weights), y, exactly)
