"""Block Jacobi with an incomplete Cholesky factorisation of each rank's diagonal block."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from parcg.arrays import REAL, Indices, Vector, aligned, aligned_copy
from parcg.errors import InputError, real_number, whole_number
from parcg.kernels.factorisations import cholesky, threshold
from parcg.matrix.blocks import SymmetricBlock
from parcg.matrix.csr import Csr
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.pattern import Pattern
from parcg.matrix.triangles import Factor, Triangle, for_factorising, for_solves
from parcg.matrix.value_map import MOST, numbered, refilled, sources_of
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
        matrix, diagonal = self._entries_of(A), self._diagonal(A)
        assert isinstance(matrix.diagonal_block, SymmetricBlock)
        with A.rows.mpi.together():
            triangle = matrix.diagonal_block.triangle
            if self.threshold:
                return _ByThreshold(triangle, diagonal, self.threshold)
            origin, has_fill = (matrix.pattern, self.levels), self.levels > 0
            is_refresh = isinstance(previous, _IncompleteCholesky) and previous.origin == origin
            symbolic, working = getattr(previous, "symbolic", None) if is_refresh else None, None
            if is_refresh and (symbolic is None or (working := symbolic.working(triangle)) is None):
                symbolic = _Symbolic(triangle, self.levels)
                working = symbolic.working(triangle)
            formatted = for_solves if symbolic is None else symbolic.formatted
            M = _IncompleteCholesky(working or _working(triangle, self.levels), diagonal, has_fill, formatted)
            M.origin, M.symbolic = origin, symbolic
        return M


def _working(triangle: Triangle, levels: int) -> Triangle:
    """What is factorised: the entries that are not zero, and the fill."""
    if not levels:
        return triangle.without_zeros()
    lower = triangle.to_csr()
    return for_factorising(_with_fill(lower.select(lower.values != 0), levels))


class _Symbolic:
    """The patterns and the formats, which the first refresh finds and the later ones keep."""

    def __init__(self, triangle: Triangle, levels: int) -> None:
        values = triangle.values
        self._is_entry = values != 0
        numbers = triangle.with_values(np.where(self._is_entry, numbered(len(values), values.dtype), values))
        working = _working(numbers, levels)
        self._sources = None if working is numbers else sources_of(working.values)
        self._working = working.with_values(np.empty(0, values.dtype))
        self._factor: tuple[Factor, list[Indices]] | None = None

    def working(self, triangle: Triangle) -> Triangle | None:
        """None, if the zeros have moved."""
        values = triangle.values
        if self._sources is None:
            return triangle if isinstance(triangle, type(self._working)) else None
        if values.dtype != self._working.values.dtype or not np.array_equal(values != 0, self._is_entry):
            return None
        return self._working.with_values(refilled(values, self._sources))

    def formatted(self, lower: Csr) -> Factor:
        if lower.values.dtype != np.float32 or len(lower.values) > MOST:
            return for_solves(lower)
        if self._factor is None:
            factor = for_solves(lower._replace(values=numbered(len(lower.values), np.float32)))
            nothing = [np.empty(0, np.float32) for _ in factor.values]
            self._factor = factor.with_values(nothing), list(map(sources_of, factor.values))
        factor, sources = self._factor
        return factor.with_values([refilled(lower.values, each) for each in sources])


class _IncompleteCholesky(FusedPreconditioner):
    """M⁻¹ = S(I + L)⁻ᴴ(I + L)⁻¹S. L is free of the matrix's scale, so single precision holds it."""

    origin: tuple[Pattern, int] | None = None
    """The matrix's pattern, and the levels of fill."""
    symbolic: _Symbolic | None = None

    def __init__(
        self, triangle: Triangle, diagonal: Vector, has_fill: bool, formatted: Callable[[Csr], Factor]
    ) -> None:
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

        self._keep(triangle.cholesky(eliminate, has_fill, formatted), scale)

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
