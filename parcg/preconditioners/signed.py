"""Give a positive definite preconditioner the sign of the matrix, as a stationary iteration needs."""

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.linear_map import ParOperator
from parcg.methods.preconditioner import Composite, Preconditioner


class Signed(Composite):
    """−`inner` if A's diagonal is negative, and else `inner`."""

    def __init__(self, inner: Preconditioner, A: ParOperator) -> None:
        super().__init__(inner)
        self.inner = inner
        self._is_negative = A.has_negative_diagonal()

    def apply(self, r: Vector, z: Vector) -> None:
        self.inner.apply(r, z)
        if self._is_negative:
            np.negative(z, out=z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self.inner.apply_adjoint(r, z)
        if self._is_negative:
            np.negative(z, out=z)

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        return super().correct(r, alpha, z) if self._is_negative else self.inner.correct(r, alpha, z)
