"""A polynomial preconditioner, which needs products but no reduction."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import Vector, zeros
from parcg.errors import whole_number
from parcg.kernels.vectors import chebyshev_step
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.methods.preconditioner import Preconditioner
from parcg.methods.spectrum import extreme_eigenvalues
from parcg.parallel.noise import random_vector
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.jacobi import Diagonal

SAFETY = 1.1
"""Multiplies the largest Ritz value, which underestimates the largest eigenvalue."""
_LANCZOS_STEPS = 15  # the largest Ritz value converges quickly, and SAFETY covers its error


@dataclass(frozen=True)
class Chebyshev(PreconditionerOptions):
    """A Chebyshev polynomial in D⁻¹A, for a symmetric or Hermitian A. Applying it needs no reduction.

    D is A's diagonal, or the identity for an `Operator` without one. A few Lanczos steps estimate the
    extreme eigenvalues.

    Parameters
    ----------
    degree : int
        The degree, and so the products with A in each application. If it is even, M is definite even where
        the estimates are wrong.

    Raises
    ------
    InputError
        If `degree` is negative or not a whole number.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(8)
    >>> M = parcg.preconditioners.Chebyshev(degree=2)
    >>> parcg.solve(A, np.ones(A.rows.count), preconditioner=M).preconditioner
    'chebyshev(degree=2)'
    """

    degree: int = 4
    name = "chebyshev"
    is_reproducible = True
    needs_hermitian = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", whole_number(self.degree, "degree"))

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        weights = np.ones(A.rows.count) if A.diagonal is None else 1 / abs(self._diagonal(A))
        start = (random_vector(A.rows) / np.sqrt(weights)).astype(A.dtype)
        least, greatest = extreme_eigenvalues(A, Diagonal(1 / weights), start, _LANCZOS_STEPS)
        if -least > greatest:  # A is negative definite
            weights = -weights
            least, greatest = -greatest, -least
        greatest = SAFETY * greatest or 1.0
        # A polynomial of this degree cannot damp smaller eigenvalues, so the interval leaves them out.
        least = max(least, greatest / (4 * (self.degree + 1) ** 2))
        return Polynomial(A, weights / greatest, least / greatest, self.degree)


class Polynomial(Preconditioner):
    """Chebyshev's iteration from zero, for weights·A with its spectrum from `least` to 1."""

    def __init__(self, A: ParOperator, weights: Vector, least: float, degree: int) -> None:
        self.dtype = A.dtype
        self._A = A
        self._weights = weights
        self._change = zeros(len(weights), A.dtype)
        self._product = zeros(len(weights), A.dtype)
        self._first, self._later = chebyshev_coefficients(least, degree)

    def apply(self, r: Vector, z: Vector) -> None:
        np.multiply(self._weights, r, out=self._change)
        self._change *= self._first
        z[:] = self._change
        for old, new in self._later:
            self._A.multiply(z, self._product)
            chebyshev_step(old, self._change, new, self._weights, r, self._product, z)


def chebyshev_coefficients(least: float, degree: int) -> tuple[float, list[tuple[float, float]]]:
    """The coefficients of Chebyshev iteration on the interval from `least` to 1.

    Returns that of the first residual, and for each later step those of the last update and of the residual.
    """
    centre, radius = (1 + least) / 2, (1 - least) / 2
    rho = radius / centre
    later = []
    for _ in range(degree):
        last, rho = rho, 1 / (2 * centre / radius - rho)
        later.append((rho * last, 2 * rho / radius))
    return 1 / centre, later
