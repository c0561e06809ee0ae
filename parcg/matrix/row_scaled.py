"""An operator with its rows scaled."""

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.linear_map import ParOperator


class RowScaled(ParOperator):
    """A with each row multiplied by its weight. That does not move the solution of a consistent system."""

    def __init__(self, A: ParOperator, weights: Vector) -> None:
        self.rows, self.columns, self.dtype, self._A, self._weights = A.rows, A.columns, A.dtype, A, weights

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        self._A.multiply(x, y, exactly)
        y *= self._weights

    def multiply_adjoint(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        self._A.multiply_adjoint(np.multiply(x, self._weights), y, exactly)

    def multiply_magnitudes(self, x: Vector) -> Vector:
        return self._A.multiply_magnitudes(x) * self._weights
