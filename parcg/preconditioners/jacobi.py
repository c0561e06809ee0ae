"""Diagonal preconditioners."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parcg.arrays import REAL, Vector
from parcg.kernels.vectors import correct_and_divide, divide
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.summary import NOISE
from parcg.methods.preconditioner import Preconditioner
from parcg.preconditioners.base import PreconditionerOptions

_SWEEPS = 10  # of Ruiz's equilibration. Each takes the square root of the remaining imbalance


@dataclass(frozen=True)
class Jacobi(PreconditionerOptions):
    """Divide by the diagonal. It is the same preconditioner at every rank count.

    A method that needs a definite M gets the magnitudes, and "cgls" the diagonal of AᴴA. Any other
    solve raises `InputError` if the diagonal has a zero, or is unknown.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(8)
    >>> M = parcg.preconditioners.Jacobi()
    >>> parcg.solve(A, np.ones(A.rows.count), preconditioner=M).preconditioner
    'jacobi'
    """

    name = "jacobi"
    is_reproducible = True

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        if problem is ProblemKind.LEAST_SQUARES:
            return Diagonal(column_squares(self._entries_of(A)))
        diagonal = self._diagonal(A)
        # Use A's own array where possible: a copy would take up cache.
        positive = diagonal.dtype == REAL and diagonal.min(initial=1) > 0
        return Diagonal(diagonal if positive or not problem.is_hermitian else abs(diagonal))


@dataclass(frozen=True)
class Equilibration(PreconditionerOptions):
    """The positive diagonal M for which each row of M^-½·A·M^-½ has a largest entry near one.

    It needs no diagonal entry, so it suits a saddle point. For a definite matrix it is Jacobi.
    """

    name = "equilibration"
    is_positive = True
    is_reproducible = True
    needs_hermitian = True

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        return Diagonal(equilibrating_roots(self._entries_of(A)) ** 2)


def equilibrating_roots(A: ParMatrix, noise: float = NOISE) -> Vector:
    """The square roots of `Equilibration`'s diagonal. Collective.

    A diagonal entry below `noise` times another in its row counts as zero.
    """
    i, j, values = A.extended_entries()
    assert A.diagonal is not None
    roots = np.sqrt(abs(A.diagonal))
    sizes = abs(values)
    # A definite matrix has |aᵢⱼ|² < aᵢᵢaⱼⱼ. Where that fails, a diagonal of rounding size counts as zero.
    indefinite = sizes > 2 * roots[i] * A.halo.extended(roots)[j]
    roots[i[indefinite & (abs(A.diagonal)[i] < noise * sizes)]] = 0.0
    for sweep in range(_SWEEPS):  # Ruiz's iteration, started from the diagonal
        with_ghosts = A.halo.extended(roots)
        largest = np.zeros(len(roots))
        np.maximum.at(largest, i, sizes / np.where(with_ghosts > 0, with_ghosts, np.inf)[j])
        roots = np.where(roots > 0, np.sqrt(roots) * np.sqrt(largest), largest)
        if sweep == 0:  # for a row with a zero diagonal, whose neighbours' diagonals are zero too
            np.maximum.at(largest, i, np.sqrt(sizes))
            roots = np.where(roots > 0, roots, largest)
    return np.where(roots > 0, roots, 1.0)


class Diagonal(Preconditioner):
    """Division by a diagonal M, or with no `divisors` the identity."""

    from_matrix = True

    def __init__(self, divisors: Vector | None = None) -> None:
        self.divisors = divisors
        self.fused_divisors = (
            np.empty(0) if divisors is None else divisors if divisors.dtype == REAL else None
        )

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        return correct_and_divide(self.divisors, r, alpha, z)

    def apply(self, r: Vector, z: Vector) -> None:
        divide(r, self.divisors, z)

    def for_columns(self, A: ParOperator) -> Preconditioner | None:
        return Diagonal(self.divisors)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        np.divide(r, 1.0 if self.divisors is None else self.divisors.conj(), out=z)


def column_squares(A: Any, weights: Vector | None = None) -> Vector:
    """The diagonal of AᴴA, divided by the square of A's largest entry, with ones for empty columns.

    The rows of A are first multiplied by their `weights`.
    """
    i, j, values = A.extended_entries()
    values = values if weights is None else values * weights[i]
    unit = A.rows.mpi.largest(abs(values)) or 1.0
    sums = np.bincount(j, (abs(values) / unit) ** 2, A.columns.count + len(A.halo.ghosts)).astype(REAL)
    squares = A.halo.add_to_owners(sums)
    return np.where(squares > 1e-300, squares, 1.0)  # dividing by less could overflow
