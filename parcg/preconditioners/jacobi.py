"""The Jacobi preconditioner, M = diag(A)."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import REAL, Vector, aligned
from parcg.kernels.vectors import correct_and_weigh
from parcg.matrix.linear_map import Action
from parcg.preconditioners.base import FusedInverse, Inverse, Preconditioner


@dataclass(frozen=True)
class Jacobi(Preconditioner):
    """Divide by the diagonal. It is the same preconditioner at every rank count."""

    _name = "jacobi"

    def _build(self, A: Action) -> Inverse:
        return Weights.dividing_by(self._diagonal(A))


class Weights(FusedInverse):
    """A diagonal M⁻¹, or the identity."""

    def __init__(self, weights: Vector | None = None) -> None:
        self.weights = weights

    @classmethod
    def dividing_by(cls, diagonal: Vector) -> "Weights":
        # Magnitudes, so that M is definite even if A is not.
        weights = np.abs(diagonal, out=aligned(len(diagonal), REAL))
        with np.errstate(over="ignore"):
            return cls(np.reciprocal(weights, out=weights))

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        return correct_and_weigh(self.weights, r, alpha, z)
