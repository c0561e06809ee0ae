"""The Jacobi preconditioner, M = diag(A)."""

from dataclasses import dataclass

from parcg.arrays import REAL, Vector
from parcg.kernels.vectors import correct_and_divide
from parcg.matrix.linear_map import Action
from parcg.preconditioners.base import FusedInverse, Inverse, Preconditioner


@dataclass(frozen=True)
class Jacobi(Preconditioner):
    """Divide by the diagonal. It is the same preconditioner at every rank count."""

    _name = "jacobi"

    def _build(self, A: Action) -> Inverse:
        diagonal = self._diagonal(A)
        # Magnitudes, so that M is definite even if A is not. Sharing A's array saves room in the cache.
        positive = diagonal.dtype == REAL and diagonal.min(initial=1) > 0
        return Diagonal(diagonal if positive else abs(diagonal))


class Diagonal(FusedInverse):
    """The inverse of a real diagonal M, or of the identity."""

    def __init__(self, divisors: Vector | None = None) -> None:
        self.divisors = divisors

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        return correct_and_divide(self.divisors, r, alpha, z)
