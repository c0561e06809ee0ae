"""Incomplete LU factorisation: its options, and ILU(0) of each rank's diagonal block."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import REAL, Vector
from parcg.errors import InputError, real_number
from parcg.kernels.factorisations import lu
from parcg.matrix.blocks import GeneralBlock
from parcg.matrix.csr import Csr, from_entries
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.triangles import DiaFactor
from parcg.methods.preconditioner import Preconditioner
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.ic import FIRST_SHIFT
from parcg.preconditioners.pivots import SMALLEST_PIVOT, with_smallest_shift
from parcg.preconditioners.threshold_lu import ThresholdLU


@dataclass(frozen=True)
class ILU(PreconditionerOptions):
    """Incomplete LU factorisation, for an unsymmetric `Matrix`.

    By default it is ILU(0) of each rank's diagonal block, which is scaled and shifted as by `IC`. A zero on
    the diagonal, as in a constraint's row, is replaced by an estimate of the Schur complement.

    Parameters
    ----------
    threshold : float
        If it is not zero, the factors instead keep every entry of at least this size relative to the
        diagonal, such as 0.001. They are then of the whole matrix, with the coupling between ranks, so more
        ranks take hardly more iterations. They are not symmetric, so they do not suit CG or MINRES.

    Raises
    ------
    InputError
        If `threshold` is negative, or not a finite number.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A, M = parcg.gallery.convection2d(8), parcg.preconditioners.ILU()
    >>> parcg.solve(A, np.ones(A.rows.count), method="gmres", preconditioner=M).converged
    True
    >>> M = parcg.preconditioners.ILU(threshold=0.001)
    >>> parcg.solve(A, np.ones(A.rows.count), method="gmres", preconditioner=M).iterations < 6
    True
    """

    threshold: float = 0.0
    name = "ilu"

    def __post_init__(self) -> None:
        real_number(self.threshold, "threshold")

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        matrix = self._entries_of(A)
        if self.threshold:
            if problem.is_hermitian:
                raise InputError(f'"{self}" is not symmetric: use method="gmres", or IC(threshold=)')
            return ThresholdLU(matrix, float(self.threshold))
        diagonal = _without_zeros(matrix)
        with A.rows.mpi.together():
            block = matrix.diagonal_block.with_diagonal(diagonal, np.flatnonzero(diagonal != matrix.diagonal))
            rows = block.rows if isinstance(block, GeneralBlock) else None
            if rows is None:
                rows = Csr.of(from_entries(*block.entries(), (len(diagonal),) * 2))
            factors = _Factors(rows.select(rows.values != 0), 1 / np.sqrt(abs(diagonal)))
            return factors.sliced() if problem is ProblemKind.GENERAL else factors


def _without_zeros(A: ParMatrix) -> Vector:
    """The diagonal, each zero replaced by −Σ|aᵢⱼ|²/aⱼⱼ, an estimate of the Schur complement. Collective."""
    assert A.diagonal is not None
    if A.has_full_diagonal():
        return A.diagonal
    others = A.halo.extended(A.diagonal)
    i, j, values = A.extended_entries()
    with np.errstate(all="ignore"):
        terms = np.where(others[j] != 0, abs(values) ** 2 * (1 / others[j]).real, 0.0)
    schur, sizes = (np.bincount(i, each, A.rows.count) for each in (terms, abs(values)))
    guess = np.where(np.isfinite(schur) & (schur != 0), -schur, np.where(sizes > 0, sizes, 1.0))
    return np.where(A.diagonal == 0, guess, A.diagonal)


class _Factors(Preconditioner):
    """L and U in one CSR matrix. `diagonal_at` holds the position of each diagonal entry."""

    def __init__(self, block: Csr, scale: Vector) -> None:
        diagonal_at = np.flatnonzero(block.indices == block.row_numbers()).astype(block.indptr.dtype)
        values = np.empty_like(block.values)
        places = np.zeros_like(diagonal_at)
        self._arrays = block.indptr, block.indices, values, diagonal_at
        self._scale = scale

        def factorise(shift: float) -> bool:
            lu.scale(block[:], scale, values)
            values[diagonal_at] *= 1 + shift
            return lu.factorise(self._arrays[:3], diagonal_at, SMALLEST_PIVOT, places)

        self.shift = with_smallest_shift(factorise, FIRST_SHIFT)

    def sliced(self) -> Preconditioner:
        """The same in sliced DIA format and float32, if the pattern suits that."""
        indptr, indices, values, diagonal_at = self._arrays
        n = len(self._scale)
        if values.dtype != REAL or len(values) == n:
            return self
        lower, upper = (Csr.empty(n, n, len(values) - n, np.dtype(np.float32)) for _ in range(2))
        lu.unit_triangles((indptr, indices, values), diagonal_at, lower[:], upper[:])
        factor = DiaFactor.attempt(lower.trimmed(), upper.trimmed())
        if factor is None:
            return self
        return _Sliced(factor, self._scale * values[diagonal_at], self._scale, self.shift)

    def apply(self, r: Vector, z: Vector) -> None:
        lu.solve(*self._arrays, np.multiply(self._scale, r, out=z))
        z *= self._scale

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        lu.solve_adjoint(*self._arrays, np.multiply(self._scale, r, out=z))
        z *= self._scale


class _Sliced(Preconditioner):
    """L and U in sliced DIA format."""

    dtype = REAL

    def __init__(self, factor: DiaFactor, before: Vector, after: Vector, shift: float) -> None:
        self.shift = shift
        self._factor = factor
        self._before = before
        self._after = after

    def apply(self, r: Vector, z: Vector) -> None:
        z.fill(0.0)
        self._factor.forward(self._before, r, 0.0, z)
        self._factor.backward(self._after, z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self._factor.solve_transposed(np.multiply(self._after, r, out=z))
        z *= self._before
