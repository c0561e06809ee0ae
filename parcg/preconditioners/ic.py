"""Block Jacobi with an incomplete Cholesky factorisation of each rank's diagonal block."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from parcg.arrays import REAL, Vector, aligned, aligned_copy
from parcg.errors import InputError, real_number, whole_number
from parcg.kernels.factorisations import cholesky, threshold
from parcg.matrix.blocks import SymmetricBlock
from parcg.matrix.csr import Csr
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.triangles import Factor, Triangle, for_factorising, for_solves
from parcg.preconditioners.base import (
    SMALLEST_PIVOT,
    FusedPreconditioner,
    Preconditioner,
    PreconditionerOptions,
    with_smallest_shift,
)

FIRST_SHIFT = 1e-3  # too small to spoil the factor, yet ten doublings from the diagonal's own size
_SINGLE = 1e30  # well within the range of float32


@dataclass(frozen=True)
class IC(PreconditionerOptions):
    """Incomplete Cholesky of each rank's diagonal block, for a symmetric or Hermitian `Matrix`.

    The block is scaled to a unit diagonal. If a pivot fails, that diagonal is raised by 0.001, 0.002,
    0.004, … until none does; `Result.shift` reports by how much.

    Parameters
    ----------
    levels : int
        The levels of fill. With 0, the factor has the sparsity pattern of the block.
    threshold : float
        If it is not zero, the factor instead keeps every entry of at least this size beside its pivots, such
        as 0.01. What is dropped goes to the diagonal, so a definite block needs no shift.

    Raises
    ------
    InputError
        If `levels` is negative or not a whole number, or both options are given.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(8)
    >>> M = parcg.preconditioners.IC(levels=1)
    >>> parcg.solve(A, np.ones(A.rows.count), preconditioner=M).preconditioner
    'ic(levels=1)'
    """

    levels: int = 0
    threshold: float = 0.0
    name = "ic"
    is_positive = True
    needs_hermitian = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", whole_number(self.levels, "levels"))
        if real_number(self.threshold, "threshold") and self.levels:
            raise InputError("IC takes levels or a threshold, not both")

    def set_up(self, A: ParOperator, problem: ProblemKind, previous: Preconditioner | None) -> Preconditioner:
        """Internal. Set M⁻¹ up for A. Collective."""
        block, diagonal = self._entries_of(A).diagonal_block, self._diagonal(A)
        assert isinstance(block, SymmetricBlock)
        with A.rows.mpi.together():
            triangle = block.triangle
            if self.threshold:
                return _ByThreshold(triangle, diagonal, self.threshold)
            if self.levels:
                lower = triangle.to_csr()
                triangle = for_factorising(_with_fill(lower.select(lower.values != 0), self.levels))
            return _IncompleteCholesky(triangle, diagonal, self.levels > 0)


class _IncompleteCholesky(FusedPreconditioner):
    """M⁻¹ = S(I + L)⁻ᴴ(I + L)⁻¹S. L is free of the matrix's scale, so single precision holds it."""

    def __init__(self, triangle: Triangle, diagonal: Vector, has_fill: bool) -> None:
        self.dtype, scale = diagonal.dtype, aligned(len(diagonal), REAL)
        np.reciprocal(np.sqrt(np.abs(diagonal, out=scale), out=scale), out=scale)

        def eliminate(factorise: Callable[..., bool], values: Vector, work: Vector) -> tuple[Vector, Vector]:
            # A negative definite block is factorised as its negative.
            signs = 1 - 2 * (diagonal.real < 0).view(np.int8)
            factor, inverse_pivots = np.empty_like(values), np.empty(len(diagonal))
            self.shift = with_smallest_shift(
                lambda shift: factorise(
                    (signs, scale), shift, SMALLEST_PIVOT, work, (factor, inverse_pivots)
                ),
                FIRST_SHIFT,
            )
            np.multiply(scale, inverse_pivots, out=scale)
            return factor, inverse_pivots

        self._keep(triangle.cholesky(eliminate, has_fill), scale)

    def _keep(self, factor: Factor, scale: Vector) -> None:
        self.factor = factor
        is_single = self.factor.wants_single_scale and 1 / _SINGLE < scale.min() <= scale.max() < _SINGLE
        self.scale = aligned_copy(scale, np.float32) if is_single else scale

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        sums = self.factor.forward(self.scale, r, alpha, z)  # r·M⁻¹r is the square of this half
        self.factor.backward(self.scale, z)
        return sums


class _ByThreshold(_IncompleteCholesky):
    def __init__(self, triangle: Triangle, diagonal: Vector, least: float) -> None:
        n, self.dtype, scale = len(diagonal), diagonal.dtype, 1 / np.sqrt(abs(diagonal))
        given = triangle.to_csr().scipy(n).tocsc()
        given.data *= (scale * np.sign(diagonal.real))[given.indices] * np.repeat(
            scale, np.diff(given.indptr)
        )
        columns, pivots = (
            (given.indptr.astype(np.int64), given.indices.astype(np.int64), given.data),
            np.empty(n),
        )
        indptr, factor = (
            np.zeros(n + 1, np.int64),
            [np.empty(2 * given.nnz, np.int64), np.empty(2 * given.nnz, self.dtype)],
        )

        def attempt(shift: float) -> bool:
            arguments = columns, shift, float(least), SMALLEST_PIVOT
            while (state := threshold.factorise(*arguments, (indptr, *factor), pivots)) == threshold.NO_ROOM:
                factor[:] = (np.empty(2 * len(each), each.dtype) for each in factor)
            return state == threshold.DONE

        self.shift = with_smallest_shift(attempt, FIRST_SHIFT)
        rows, values = (each[: indptr[-1]] for each in factor)
        single = (values / pivots[rows]).astype(np.complex64 if self.dtype.kind == "c" else np.float32)
        self._keep(for_solves(Csr.of(sp.csc_array((single, rows, indptr), (n, n)).tocsr())), scale / pivots)


def _with_fill(lower: Csr, levels: int) -> Csr:
    n, room = len(lower.indptr) - 1, 3 * len(lower.indices)
    while True:
        filled = Csr.empty(n, n, room, lower.values.dtype)
        if cholesky.add_fill(lower[:], min(levels, n), filled[:]):
            return filled.trimmed()
        room *= 2
