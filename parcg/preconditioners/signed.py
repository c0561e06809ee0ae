"""Give a positive definite preconditioner the sign of the matrix, as a stationary iteration needs."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.methods.preconditioner import Preconditioner, Wrapper
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.building import set_up_or_update


@dataclass(frozen=True)
class WithSign(PreconditionerOptions):
    """Sets up `positive`, inside a `Signed`."""

    positive: PreconditionerOptions

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        return Signed(set_up_or_update(self.positive, A, problem, None), A)


class Signed(Wrapper):
    """−`inner` if A's diagonal is negative, and else `inner`. An update may change the sign."""

    def __init__(self, inner: Preconditioner, A: ParOperator) -> None:
        super().__init__(inner)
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

    def _around(self, inner: Preconditioner, A: ParOperator) -> Preconditioner:
        return Signed(inner, A)
