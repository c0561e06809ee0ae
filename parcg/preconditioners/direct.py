"""An exact sparse factorisation on one rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector
from parcg.errors import InputError
from parcg.kernels.factorisations.fill import count_columns
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.structure import may_be_definite
from parcg.parallel.exchange import Redistribution, Shares
from parcg.parallel.layout import Layout
from parcg.parallel.memory import memory_limit
from parcg.preconditioners.base import Preconditioner, PreconditionerOptions
from parcg.preconditioners.factorisations import Solve, SparseFactors, cholmod, superlu
from parcg.preconditioners.pivots import unit_diagonal_scales

_BYTES_PER_ENTRY = 100  # of the matrix, for the copies that gathering and ordering make
_BYTES_PER_FACTOR_ENTRY = 45  # of a Cholesky factor: SuperLU stores both L and U, and grows them by 50%
_SWEEPS = 5  # of Ruiz's equilibration
_MOST_ENTRIES = 2**30  # SuperLU indexes L and U with 32 bits


@dataclass(frozen=True)
class Direct(PreconditionerOptions):
    """An exact sparse factorisation of the whole matrix, which is gathered on rank 0.

    It is by SuperLU, or for a positive definite matrix by CHOLMOD if scikit-sparse 0.4 is installed. The
    fill is predicted first, and a factor that would not fit in memory is refused.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(8)
    >>> parcg.solve(A, np.ones(A.rows.count), preconditioner=parcg.preconditioners.Direct()).iterations
    1
    """

    name = "direct"

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        return GatheredLU(self._entries_of(A), 1.0).factorised()


class GatheredLU(Preconditioner):
    """A factorisation on rank 0, whose cost can be asked for first. Everything here is collective.

    The constructor gathers A, unless it is already clear that a `share` of rank 0's memory is too little.
    Call `factorised` before `apply`.
    """

    from_matrix = True

    def __init__(self, A: ParMatrix, share: float) -> None:
        mpi = A.rows.mpi
        self.dtype = A.dtype
        self._mpi = mpi
        self._size = A.rows.size
        self._is_hermitian = A.asymmetry is None
        entries = mpi.total(A.entries)
        room = mpi.on_first(memory_limit) * share * 8 / A.dtype.itemsize - _BYTES_PER_ENTRY * entries
        self._most = int(min(room / _BYTES_PER_FACTOR_ENTRY, _MOST_ENTRIES))
        self._places: Indices | None = None
        if entries // 2 >= self._most:
            self.work = max(entries // 2, 1), np.inf
            return
        on_rank_0 = Layout(self._size if mpi.rank == 0 else 0, comm=A.rows.comm)
        self._gather = Redistribution(mpi, Shares.of([0], [A.rows.count]))
        has_large_diagonal = self._is_hermitian and may_be_definite(A)
        i, j, values = A.global_entries()
        i, j, values = map(Redistribution(mpi, Shares.of([0], [len(i)])).forward, (i, j, values))
        with mpi.together():
            whole = sp.coo_array((values, (i, j)), (on_rank_0.count,) * 2)
            diagonal = whole.diagonal()
            left, right = unit_diagonal_scales(A, diagonal) if has_large_diagonal else _equilibrated(whole)
            whole.data = values * left[i] * right[j]
            self._scales = left, right
            self._scaled = whole
            self._has_full_diagonal = bool(diagonal.all())

    @cached_property
    def work(self) -> tuple[int, float]:
        """The predicted entries and flops of a Cholesky factorisation, in the ordering that will be used."""

        def predict() -> tuple[int, float]:
            self._places = places = _ordering(self._scaled, self._has_full_diagonal)
            return _cholesky_work(self._scaled, places, self._most, not self._has_full_diagonal)

        return self._mpi.on_first(predict) if self._size else (0, 0.0)

    @property
    def fits_if_dense(self) -> bool:
        """Whether even a dense factor would fit, which needs no ordering to tell."""
        return self._size * (self._size + 1) // 2 < self._most

    @property
    def fits(self) -> bool:
        """Whether the predicted factor fits in memory."""
        return self.fits_if_dense or self.work[0] < self._most

    def factorised(self) -> "GatheredLU":
        """Factorise, and return self. Raises `InputError` if the factor does not fit."""
        if not self.fits:
            raise InputError(
                f'the preconditioner "direct" needs at least {self.work[0]:,} entries, and rank 0 has '
                f'room for {max(self._most, 0):,}: use "amg", "ic" or "ilu"'
            )
        with self._mpi.together():
            self._factors = None
            if self._scaled.shape[0]:
                self._factors = SparseFactors(self._scaled, *self._scales, self._factorise)
                self.shift = self._factors.shift
        self.is_of_singular = self._mpi.any(self.shift)
        del self._scaled
        return self

    def _factorise(self, matrix: sp.csc_array) -> Solve | None:
        if not self._has_full_diagonal:  # COLAMD bounds the fill whatever rows are swapped
            return superlu(matrix, "COLAMD")
        solve = cholmod(matrix) if self._is_hermitian else None
        if solve is not None:
            return solve
        places = self._places
        if places is None:
            return superlu(matrix)
        order = np.argsort(places)  # reuse the ordering from `work`: it takes a third of the time
        solve = superlu(sp.csc_array(matrix[order][:, order]), "NATURAL")
        return None if solve is None else lambda b, transposition: solve(b[order], transposition)[places]

    def apply(self, r: Vector, z: Vector, transposition: str = "N") -> None:
        whole = self._gather.exchange(r)
        if self._factors is not None:
            self._factors.apply(whole, whole, transposition)
        z[:] = self._gather.reversed().exchange(whole)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self.apply(r, z, "H")


def _equilibrated(A: sp.coo_array) -> tuple[Vector, Vector]:
    """Scales with which each row and column has a largest entry near one."""
    scales = np.ones((2, A.shape[0]))
    sizes = abs(A.data)
    for _ in range(_SWEEPS):
        for side, numbers in zip(scales, A.coords, strict=True):
            largest = np.zeros(len(side))
            np.maximum.at(largest, numbers, sizes)
            largest = np.where(largest > 0, largest, 1.0)
            side /= largest
            sizes /= largest[numbers]
    return scales[0], scales[1]


def _ordering(A: sp.coo_array, has_full_diagonal: bool) -> Indices:
    """The place of each unknown in SuperLU's ordering."""
    from scipy.sparse.linalg import spilu  # slow to import, and seldom needed

    # SciPy gives the ordering only with a factorisation, so make an incomplete one that drops every entry.
    i, j = (np.append(numbers, np.arange(A.shape[0])).astype(np.intc) for numbers in A.coords)
    pattern = sp.csc_array((np.where(i == j, 1.0, 1e-30), (i, j)), A.shape)
    options = {"SymmetricMode": has_full_diagonal, "Equil": False}
    kind = "MMD_AT_PLUS_A" if has_full_diagonal else "COLAMD"
    return spilu(pattern, 1.0, 1, "basic", kind, 0.0, options=options).perm_c


def _cholesky_work(A: sp.coo_array, places: Indices, most: int, squared: bool) -> tuple[int, float]:
    """The entries and flops of a Cholesky factorisation. Counting stops at `most` entries.

    It is of the pattern of A + Aᵀ, or if `squared`, of AᵀA, which bounds LU with any pivoting.
    """
    n = A.shape[0]
    i, j = places[A.row], places[A.col]
    if squared:  # joining each column of a row to its first column gives the same fill as AᵀA
        firsts = np.full(n, n)
        np.minimum.at(firsts, i, j)
        i = firsts[i]
    lower = sp.csr_array((np.ones(len(i), bool), (np.maximum(i, j), np.minimum(i, j))), A.shape)
    counts = np.ones(n, np.int64)
    work = np.empty((2, n), np.int64)
    fill = count_columns(lower.indptr.astype(np.int64), lower.indices.astype(np.int64), most, work, counts)
    return n + fill, float(np.square(counts, dtype=float).sum())
