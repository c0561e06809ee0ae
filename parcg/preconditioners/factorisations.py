"""Exact factorisations of a serial sparse matrix, by SuperLU or CHOLMOD.

SuperLU runs in one of two ways, and in both the fill is known beforehand. With pivots on the diagonal, it
is that of a Cholesky factor of A + Aᵀ. With row swaps, COLAMD bounds it by that of AᵀA. Swapping rows in an
ordering of A + Aᵀ has no such bound, and can take forty times the memory.

A dense row, such as a constraint on the mean, would make AᵀA dense. So it is kept for the last pivots, and
adds only its own length to the bound. If the other rows offer no pivot earlier, the fill can exceed that.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector
from parcg.errors import InputError
from parcg.matrix.balancing import column_units
from parcg.methods.preconditioner import Preconditioner
from parcg.preconditioners.cholmod import CholmodAnalysis, cholmod_module
from parcg.preconditioners.ordering import are_dense, cholesky_work, dense_unknowns, fill_reducing_places
from parcg.preconditioners.pivots import SMALLEST_PIVOT, with_smallest_shift

FIRST_SHIFT = 1e-8  # about √ε: well above rounding error, yet the solve stays nearly exact
MOST_ENTRIES = 2**30  # SuperLU indexes L and U with 32 bits
_PIVOT_THRESHOLD = 0.1  # with row swaps, a diagonal entry is the pivot at this share of its column's largest
_LARGE_DIAGONAL = 1e-3  # in an equilibrated matrix
_SMALL_DIAGONAL = 1e-9  # down to this, refinement usually makes up for diagonal pivots,
_MIRRORED_SHARE = 0.9  # if this share of the pattern is symmetric
_LAST_ROW_WEIGHT = 2.0**-33  # a row so scaled is the pivot only where the others are close to rounding error
_DITHER = 4e-15  # some tens of rounding errors
BACKWARD_ERROR = 1e-14  # that a solve should reach,
MOST_REFINEMENTS = 3  # in this many steps of iterative refinement

Solve = Callable[[Vector, str], Vector]
"""From a right-hand side and "N" or "H", to the solution with a matrix or with its adjoint."""


def require_superlu_rows(rows: int, dtype: np.dtype) -> None:
    """SuperLU counts the bytes of its work arrays in 32 bits: 46 integers a row, and 21 numbers."""
    most = 2**31 // max(46 * 4, 21 * dtype.itemsize)
    if rows > most:
        raise InputError(f"SuperLU takes at most {most:,} rows, and this matrix has {rows:,}")


@contextmanager
def failures_as_input_errors() -> Iterator[None]:
    """SciPy reports SuperLU's lack of memory as any of three exceptions."""
    try:
        yield
    except (MemoryError, RuntimeError, SystemError) as error:
        raise InputError(f"the factorisation failed: {str(error).strip() or 'out of memory'}") from error


def probe(start: int, stop: int) -> Vector:
    """Part of a right-hand side for which a nearly singular factor gives a huge solution."""
    return np.cos(np.arange(start, stop, dtype=float) ** 2)


def phases(diagonal: Vector) -> Vector:
    """The directions in which to shift a diagonal: away from zero."""
    nonzero = np.where(abs(diagonal) < np.finfo(float).tiny, 1, diagonal)
    return nonzero / abs(nonzero)


def pattern_digest(matrix: sp.csc_array | sp.csr_array) -> bytes:
    """Tells whether a later matrix has the same pattern, without keeping this one."""
    digest = hashlib.sha1(np.ascontiguousarray(matrix.indptr).data, usedforsecurity=False)
    digest.update(np.ascontiguousarray(matrix.indices).data)
    return digest.digest()


@dataclass
class Analysis:
    """The symbolic work for a pattern, done as it is needed. Factors of later values share it."""

    key: tuple[object, ...]
    swaps_rows: bool
    last_rows: Indices
    """The dense rows that are kept for the last pivots."""
    places: Indices | None = None
    work: tuple[int, float] | None = None
    cholmod: CholmodAnalysis = field(default_factory=CholmodAnalysis)


class SparseFactors(Preconditioner):
    """Solves with a serial matrix, once `factorised` has been called.

    `may_be_definite` is for a Hermitian matrix with a large diagonal of one sign. `most` limits the entries
    of one triangular factor. `earlier` is reused if it was for the same pattern.
    """

    from_matrix = True
    library = "SuperLU"

    def __init__(
        self,
        given: sp.coo_array,
        may_be_definite: bool,
        backend: str = "superlu",
        most: int = MOST_ENTRIES,
        earlier: Analysis | None = None,
    ) -> None:
        require_superlu_rows(given.shape[0], given.dtype)
        self.dtype = given.dtype
        self._backend = backend
        self._most = most
        self._tries_cholmod = may_be_definite and backend != "superlu" and cholmod_module() is not None
        i, j = given.coords
        left, right = _unit_diagonal(given) if may_be_definite else _equilibrated(given)
        self._scales, self._has_unit_diagonal = (left, right), may_be_definite
        values = given.data * left[i] * right[j]
        self._matrix = sp.csc_array((values, (i.astype(np.intc), j.astype(np.intc))), given.shape)
        self._matrix.sum_duplicates()  # SciPy 1.13 leaves it unsorted, and splu would sort shared indices
        swaps_rows = not (may_be_definite or _suits_diagonal_pivots(self._matrix))
        self._may_cancel = not (may_be_definite and values.sum().real >= 0)  # 1ᵀA1 < 0 shows it indefinite
        key = pattern_digest(self._matrix), self.dtype, swaps_rows
        if earlier is None or earlier.key != key:
            earlier = Analysis(key, swaps_rows, np.flatnonzero(are_dense(i, given.shape[0])))
        self.analysis: Analysis = earlier

    @property
    def work(self) -> tuple[int, float]:
        """The predicted entries of each triangular factor, and the flops of a Cholesky factor like it."""
        analysis = self.analysis
        if analysis.work is None:
            with failures_as_input_errors():
                analysis.work = cholesky_work(
                    self._matrix, self._places(), self._most, analysis.swaps_rows, analysis.last_rows
                )
        return analysis.work

    def _places(self) -> Indices:
        if self.analysis.places is None:
            self.analysis.places = fill_reducing_places(self._matrix, self.analysis.swaps_rows)
        return self.analysis.places

    def factorised(self) -> "SparseFactors":
        """Factorise, and return self. Raises `InputError` if that fails, or would not fit."""
        self._require_room()
        with failures_as_input_errors():
            self.shift = with_smallest_shift(self._attempt_in_any_units, FIRST_SHIFT)
        del self._matrix
        return self

    def _require_room(self) -> None:
        n = self._matrix.shape[0]
        if n * (n + 1) // 2 >= self._most and self.work[0] >= self._most:
            raise no_room(self.work[0], self._most)

    def _attempt_in_any_units(self, shift: float) -> bool:
        """A matrix is shifted only if it looks singular in two scalings."""
        if (succeeds := self._attempt(shift)) or shift or self._has_unit_diagonal:
            return succeeds
        matrix, scales, entries = self._matrix, self._scales, self._matrix.tocoo()
        left, right = _equilibrated(entries, finds_units=True)
        values = entries.data * left[entries.row] * right[entries.col]
        self._matrix = sp.csc_array((values, matrix.indices, matrix.indptr), matrix.shape)
        self._scales = scales[0] * left, scales[1] * right
        if not (succeeds := self._attempt(0.0)):
            self._matrix, self._scales = matrix, scales
        return succeeds

    def _attempt(self, shift: float) -> bool:
        matrix = self._matrix
        if shift:
            matrix = matrix + sp.diags_array(shift * phases(matrix.diagonal()), format="csc")
        b = probe(0, matrix.shape[0]).astype(self.dtype)
        self._solve: Solve | None = None  # frees the factors of the last attempt
        if self._tries_cholmod:
            self.library = "CHOLMOD"
            solve = self.analysis.cholmod.factorise(matrix)
            if solve is not None:
                self._solve = lambda b, _: solve(b)
                return _is_moderate(solve(b))
            if self._backend == "cholmod":
                if shift:
                    raise not_for_cholmod()
                return False
        self.library = "SuperLU"
        self._solve = self._with_last_rows(matrix)
        if self._solve is None:
            return False
        analysis = self.analysis
        if analysis.swaps_rows and not len(analysis.last_rows):
            return _is_moderate(self._solve(b, "N"))
        # Rounding errors add up along a dense row for a smooth right-hand side, which b is not.
        least_steps = int(self._may_cancel and len(analysis.last_rows) > 0)
        self._solve, x = _refined(self._solve, matrix, b, least_steps)
        if self._solve is not None:
            return _is_moderate(x)
        # The pivots were unstable. Allow row swaps, or if they were allowed, those of dense rows too.
        last_rows = analysis.last_rows[:0] if analysis.swaps_rows else analysis.last_rows
        self.analysis = Analysis(analysis.key, swaps_rows=True, last_rows=last_rows)
        self._require_room()
        return self._attempt(shift)

    def _with_last_rows(self, matrix: sp.csc_array) -> Solve | None:
        """`_superlu`, with the last rows scaled down so that the search for a pivot passes over them."""
        if not (self.analysis.swaps_rows and len(self.analysis.last_rows)):
            return self._superlu(matrix)
        weights = np.ones(matrix.shape[0])
        weights[self.analysis.last_rows] = _LAST_ROW_WEIGHT
        values = matrix.data * weights[matrix.indices]
        solve = self._superlu(sp.csc_array((values, matrix.indices, matrix.indptr), matrix.shape))
        if solve is None:
            return None
        return lambda b, kind: (
            solve((weights * b.T).T, "N") if kind == "N" else (weights * solve(b, kind).T).T
        )

    def _superlu(self, matrix: sp.csc_array) -> Solve | None:
        """Returns None if the matrix is singular."""
        from scipy.sparse.linalg import splu  # slow to import, and seldom needed

        analysis = self.analysis
        threshold = _PIVOT_THRESHOLD if analysis.swaps_rows else 0.0
        options = {"SymmetricMode": not analysis.swaps_rows}
        if self._may_cancel and not analysis.swaps_rows:
            matrix = _dithered(matrix)
        try:
            if analysis.places is None and not len(dense_unknowns(matrix)):
                kind = "COLAMD" if analysis.swaps_rows else "MMD_AT_PLUS_A"
                factors = splu(matrix, kind, threshold, options=options)
                analysis.places = factors.perm_c.copy()  # a view would keep the factors alive
                return factors.solve
            places = self._places()
            order = np.argsort(places)
            factors = splu(sp.csc_array(matrix[order][:, order]), "NATURAL", threshold, options=options)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            return None
        return lambda b, transposition: factors.solve(b[order], transposition)[places]

    def apply(self, r: Vector, z: Vector, transposition: str = "N") -> None:
        assert self._solve is not None
        before, after = self._scales if transposition == "N" else self._scales[::-1]
        np.multiply(after, self._solve((before * r.T).T, transposition).T, out=z.T)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self.apply(r, z, "H")


def no_room(entries: int, most: int) -> InputError:
    return InputError(
        f'the preconditioner "direct" needs at least {entries:,} entries, and rank 0 has '
        f'room for {max(most, 0):,}: use "amg", "ic" or "ilu"'
    )


def not_for_cholmod() -> InputError:
    return InputError('CHOLMOD needs a symmetric definite matrix, and this is not one: use backend="auto"')


def _dithered(A: sp.csc_array) -> sp.csc_array:
    """A with noise on its diagonal. Round numbers cancel to zero pivots, where SuperLU swaps rows."""
    n = A.shape[0]
    on_diagonal = A.indices == np.repeat(np.arange(n), np.diff(A.indptr))
    values = A.data.copy()
    values[on_diagonal] *= 1 + _DITHER * probe(0, n)
    return sp.csc_array((values, A.indices, A.indptr), A.shape)


def _is_moderate(x: Vector) -> bool:
    return bool(abs(x).max() < 1 / SMALLEST_PIVOT)


def _refined(solve: Solve, A: sp.csc_array, b: Vector, least_steps: int) -> tuple[Solve | None, Vector]:
    """`solve` with the steps of iterative refinement that b needs, or None if it needs too many; and x."""
    norm = np.add.reduceat(abs(A.data), A.indptr[:-1]).max()
    x = solve(b, "N")
    with np.errstate(all="ignore"):
        for steps in range(MOST_REFINEMENTS + 1):
            r = b - A @ x
            if steps >= least_steps and abs(r).max() <= BACKWARD_ERROR * norm * abs(x).max() < np.inf:
                return _with_refinement(solve, A, steps) if steps else solve, x
            x += solve(r, "N")
    return None, x


def _with_refinement(solve: Solve, A: sp.csc_array, steps: int) -> Solve:
    def refined(b: Vector, transposition: str) -> Vector:
        x = solve(b, transposition)
        for _ in range(steps):
            product = A @ x if transposition == "N" else (A.T @ x.conj()).conj()
            x += solve(b - product, transposition)
        return x

    return refined


def _suits_diagonal_pivots(A: sp.csc_array) -> bool:
    """For an equilibrated matrix. Along one-way couplings, the growth from small pivots multiplies."""
    smallest = abs(A.diagonal()).min()
    if not _SMALL_DIAGONAL <= smallest < _LARGE_DIAGONAL:
        return bool(smallest >= _LARGE_DIAGONAL)
    pattern = sp.csc_array((np.ones(A.nnz, bool), A.indices, A.indptr), A.shape)
    n = A.shape[0]
    return bool(pattern.multiply(pattern.T).nnz - n >= _MIRRORED_SHARE * (A.nnz - n))


def _unit_diagonal(A: sp.coo_array) -> tuple[Vector, Vector]:
    """Row and column scales that keep A Hermitian, and make a diagonal of one sign all ones."""
    diagonal = A.diagonal().real
    scale = 1 / np.sqrt(abs(diagonal))
    return np.sign(diagonal) * scale, scale


def _equilibrated(A: sp.coo_array, finds_units: bool = False) -> tuple[Vector, Vector]:
    """Scales with which the largest entry of each row and column is one."""
    n = A.shape[0]
    scales = np.array([np.ones(n), column_units((*A.coords, A.data), n, n) if finds_units else np.ones(n)])
    sizes = abs(A.data) * scales[1][A.coords[1]]
    # A dense row has units of its own, and would set the scale of every column. A first pass leaves it out.
    ignored = [are_dense(numbers, n)[numbers] for numbers in reversed(A.coords)]
    for masks in ([ignored] if np.any(ignored) else []) + [[False, False]]:
        for side, numbers, mask in zip(scales, A.coords, masks, strict=True):
            largest = np.zeros(n)
            np.maximum.at(largest, numbers, np.where(mask, 0.0, sizes))
            largest = np.where(largest > 0, largest, 1.0)
            side /= largest
            sizes /= largest[numbers]
    return scales[0], scales[1]
