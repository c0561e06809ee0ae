"""Block Jacobi with an incomplete Cholesky factorisation of each rank's diagonal block."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from parcg.arrays import COLUMNS, REAL, Indices, Vector, aligned, aligned_copy
from parcg.errors import InputError, real_number, whole_number
from parcg.kernels.factorisations import cholesky, threshold
from parcg.kernels.formats import csr
from parcg.matrix.blocks import SymmetricBlock
from parcg.matrix.csr import Csr
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.pattern import Pattern
from parcg.matrix.triangles import CsrTriangle, Factor, Triangle, for_factorising, for_solves
from parcg.matrix.value_map import MOST, numbered, refilled, sources_of
from parcg.methods.preconditioner import FusedPreconditioner, Preconditioner
from parcg.preconditioners import budget
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.pivots import SMALLEST_PIVOT, with_smallest_shift

FIRST_SHIFT = 1e-3  # small enough to do no harm, and only ten doublings below the diagonal itself
_SINGLE = 1e30  # scales from its inverse up to this are safe in float32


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
        If it is not zero, the factor instead keeps every entry of at least this size relative to its pivots,
        such as 0.01. Dropped entries are added to the diagonal, so a definite block needs no shift.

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

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        matrix = self._entries_of(A)
        diagonal = self._diagonal(A)
        triangle = _triangle_of(matrix)
        with A.rows.mpi.together():
            if self.threshold:
                return _ByThreshold(triangle, diagonal, self.threshold)
            return _ByLevels(_working(triangle, self.levels), diagonal, self.levels, matrix.pattern, None)


def _triangle_of(A: ParMatrix) -> Triangle:
    assert isinstance(A.diagonal_block, SymmetricBlock)
    return A.diagonal_block.triangle


def _working(triangle: Triangle, levels: int) -> Triangle:
    """The triangle in the factor's pattern: without its explicit zeros, and with the fill."""
    if not levels:
        return triangle.without_zeros()
    lower = triangle.to_csr()
    return for_factorising(_with_fill(lower.select(lower.values != 0), levels))


class _Symbolic:
    """The factor's pattern, and maps into its formats. The first update makes it, and later ones share it."""

    def __init__(self, triangle: Triangle, levels: int) -> None:
        values = triangle.values
        self._is_entry = values != 0
        numbers = triangle.with_values(np.where(self._is_entry, numbered(len(values), values.dtype), values))
        working = _working(numbers, levels)
        self._sources = None if working is numbers else sources_of(working.values)
        self._working = working.with_values(np.empty(0, values.dtype))
        self._factor: tuple[Factor, list[Indices]] | None = None

    def working(self, triangle: Triangle) -> Triangle | None:
        """`_working` for new values, or None if other entries are zero now, or the type has changed."""
        values = triangle.values
        if self._sources is None:
            return triangle if isinstance(triangle, type(self._working)) else None
        if values.dtype != self._working.values.dtype or not np.array_equal(values != 0, self._is_entry):
            return None
        return self._working.with_values(refilled(values, self._sources))

    def formatted(self, lower: Csr) -> Factor:
        """`for_solves`, through a map that the first call makes."""
        if lower.values.dtype != np.float32 or len(lower.values) > MOST:
            return for_solves(lower)
        if self._factor is None:
            factor = for_solves(lower._replace(values=numbered(len(lower.values), np.float32)))
            nothing = [np.empty(0, np.float32) for _ in factor.values]
            self._factor = factor.with_values(nothing), list(map(sources_of, factor.values))
        factor, sources = self._factor
        return factor.with_values([refilled(lower.values, each) for each in sources])


class _IncompleteCholesky(FusedPreconditioner):
    """M⁻¹ = S(I + L)⁻ᴴ(I + L)⁻¹S. The scaling is all in the diagonal S, so L is stored in float32."""

    from_matrix = True

    def _keep(self, factor: Factor, scale: Vector) -> None:
        self.factor = factor
        is_single = self.factor.wants_single_scale and 1 / _SINGLE < scale.min() <= scale.max() < _SINGLE
        self.scale = aligned_copy(scale, np.float32) if is_single else scale

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        sums = self.factor.forward(self.scale, r, alpha, z)  # r·M⁻¹r is its result's squared norm
        self.factor.backward(self.scale, z)
        return sums


class _ByLevels(_IncompleteCholesky):
    """IC(k). `triangle` has the factor's pattern, and `pattern` is the matrix's."""

    def __init__(
        self,
        triangle: Triangle,
        diagonal: Vector,
        fill: int,
        pattern: Pattern,
        symbolic: _Symbolic | None,
        formatted: Callable[[Csr], Factor] | None = None,
    ) -> None:
        self._fill = fill
        self._pattern = pattern
        self._symbolic = symbolic
        self.dtype = diagonal.dtype
        scale = aligned(len(diagonal), REAL)
        np.reciprocal(np.sqrt(np.abs(diagonal, out=scale), out=scale), out=scale)

        def eliminate(factorise: Callable[..., bool], values: Vector, work: Vector) -> tuple[Vector, Vector]:
            # A negative definite block is factorised as its negative.
            signs = 1 - 2 * (diagonal.real < 0).view(np.int8)
            factor = np.empty_like(values)
            inverse_pivots = np.empty(len(diagonal))
            self.shift = with_smallest_shift(
                lambda shift: factorise(
                    (signs, scale), shift, SMALLEST_PIVOT, work, (factor, inverse_pivots)
                ),
                FIRST_SHIFT,
            )
            np.multiply(scale, inverse_pivots, out=scale)
            return factor, inverse_pivots

        formatted = formatted or (for_solves if symbolic is None else symbolic.formatted)
        self._keep(triangle.cholesky(eliminate, fill > 0, formatted), scale)

    def for_columns(self, A: ParOperator) -> Preconditioner | None:
        """The other formats use SIMD along the rows, so this one is factorised again, in CSR."""
        if not isinstance(A, ParMatrix) or A.pattern is not self._pattern:
            return None
        assert A.diagonal is not None
        triangle = CsrTriangle(_working(_triangle_of(A), self._fill).to_csr())
        M = _ByLevels(
            triangle if self._fill else triangle.without_zeros(),
            A.diagonal,
            self._fill,
            A.pattern,
            None,
            partial(Factor, csr),
        )
        M.dtype = COLUMNS
        return M

    def update(self, A: ParOperator) -> Preconditioner | None:
        if not isinstance(A, ParMatrix) or A.diagonal is None or A.asymmetry is not None:
            return None
        if A.rows.mpi.any(A.pattern is not self._pattern or not A.diagonal.all()):
            return None
        triangle = _triangle_of(A)
        with A.rows.mpi.together():
            symbolic = self._symbolic
            working = None if symbolic is None else symbolic.working(triangle)
            if working is None:
                symbolic = _Symbolic(triangle, self._fill)
                working = symbolic.working(triangle)
            assert working is not None
            return _ByLevels(working, A.diagonal, self._fill, self._pattern, symbolic)


class _ByThreshold(_IncompleteCholesky):
    """Its pattern depends on the values, so an update has nothing to reuse."""

    def __init__(self, triangle: Triangle, diagonal: Vector, least: float) -> None:
        n = len(diagonal)
        self.dtype = diagonal.dtype
        scale = 1 / np.sqrt(abs(diagonal))
        given = triangle.to_csr().scipy(n).tocsc()
        row_scales = (scale * np.sign(diagonal.real))[given.indices]
        given.data *= row_scales * np.repeat(scale, np.diff(given.indptr))
        columns = given.indptr.astype(np.int64), given.indices.astype(np.int64), given.data
        pivots = np.empty(n)
        indptr = np.zeros(n + 1, np.int64)
        factor = [np.empty(2 * given.nnz, np.int64), np.empty(2 * given.nnz, self.dtype)]

        def attempt(shift: float) -> bool:
            while True:
                state = threshold.factorise(
                    columns, shift, float(least), SMALLEST_PIVOT, (indptr, *factor), pivots
                )
                if state != threshold.NO_ROOM:
                    return state == threshold.DONE
                done = max(int(indptr.argmax()), 1)  # the other columns are taken to fill alike
                budget.require(n * (float(indptr[done]) / done) ** 2)
                indptr.fill(0)
                factor[:] = (np.empty(2 * len(each), each.dtype) for each in factor)

        self.shift = with_smallest_shift(attempt, FIRST_SHIFT)
        rows, values = (each[: indptr[-1]] for each in factor)
        single = (values / pivots[rows]).astype(np.complex64 if self.dtype.kind == "c" else np.float32)
        self._keep(for_solves(Csr.of(sp.csc_array((single, rows, indptr), (n, n)).tocsr())), scale / pivots)


def _with_fill(lower: Csr, levels: int) -> Csr:
    """With an explicit zero for each entry that IC(levels) fills in."""
    n = len(lower.indptr) - 1
    room = 3 * len(lower.indices)
    while True:
        filled = Csr.empty(n, n, room, lower.values.dtype)
        if cholesky.add_fill(lower[:], min(levels, n), filled[:]):
            return filled.trimmed()
        room *= 2
