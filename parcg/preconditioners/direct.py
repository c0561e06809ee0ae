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
from parcg.parallel.exchange import Redistribution, Shares
from parcg.parallel.layout import Layout
from parcg.parallel.memory import memory_limit
from parcg.preconditioners.base import Preconditioner, PreconditionerOptions, unit_diagonal_scales
from parcg.preconditioners.factorisations import Solve, SparseFactors, cholmod, superlu

_BYTES_AN_ENTRY = 100  # of the matrix, in the copies that gathering and ordering make
_BYTES_A_FILL = 45  # of the Cholesky factor: SuperLU holds L and U, and grows them by halves
_SWEEPS = 5  # of Ruiz's equilibration
_MOST_ENTRIES = 2**30  # SuperLU counts L and U in 32 bits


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

    def set_up(self, A: ParOperator, problem: ProblemKind, previous: Preconditioner | None) -> Preconditioner:
        """Internal. Set M⁻¹ up for A. Collective."""
        return GatheredLU(self._entries_of(A), 1.0).factorised()


class GatheredLU(Preconditioner):
    """Gathers A, if a `share` of rank 0's memory may do. It is of use once `factorised`. All collective."""

    def __init__(self, A: ParMatrix, share: float) -> None:
        mpi, n, self.dtype = A.rows.mpi, A.rows.size, A.dtype
        entries, self._mpi, self._size, self._is_hermitian = mpi.total(A.entries), mpi, n, A.asymmetry is None
        room = mpi.on_first(memory_limit) * share * 8 / A.dtype.itemsize - _BYTES_AN_ENTRY * entries
        self._most = int(min(room / _BYTES_A_FILL, _MOST_ENTRIES))
        self._places: Indices | None = None
        if entries // 2 >= self._most:
            self.work = max(entries // 2, 1), np.inf
            return
        first = Layout(n * (mpi.rank == 0), comm=A.rows.comm)
        self._gather = Redistribution(mpi, Shares.of([0], [A.rows.count]))
        i, j, values = A.global_entries()
        i, j, values = map(Redistribution(mpi, Shares.of([0], [len(i)])).forward, (i, j, values))
        with mpi.together():
            whole = sp.coo_array((values, (i, j)), (first.count,) * 2)
            diagonal = whole.diagonal()
            is_plain = self._is_hermitian and ((diagonal.real > 0).all() or (diagonal.real < 0).all())
            self._scales = left, right = (
                unit_diagonal_scales(A, diagonal) if is_plain else _equilibrated(whole)
            )
            whole.data = values * left[i] * right[j]
            self._scaled, self._keeps_to_diagonal = whole, bool(diagonal.all())

    @cached_property
    def work(self) -> tuple[int, float]:
        """The entries and the operations of a Cholesky factorisation in the ordering that will be used."""

        def predict() -> tuple[int, float]:
            self._places = places = _ordering(self._scaled, self._keeps_to_diagonal)
            return _cholesky_work(self._scaled, places, self._most, not self._keeps_to_diagonal)

        return self._mpi.on_first(predict) if self._size else (0, 0.0)

    @property
    def fits_if_dense(self) -> bool:
        return self._size * (self._size + 1) // 2 < self._most

    @property
    def fits(self) -> bool:
        return self.fits_if_dense or self.work[0] < self._most

    def factorised(self) -> "GatheredLU":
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
        if not self._keeps_to_diagonal:  # this ordering allows for any pivoting
            return superlu(matrix, "COLAMD")
        if self._is_hermitian and (solve := cholmod(matrix)):
            return solve
        if (places := self._places) is None:
            return superlu(matrix)
        order = np.argsort(places)  # the ordering takes a third of the time, so the prediction's is used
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
    scales, sizes = np.ones((2, A.shape[0])), abs(A.data)
    for _ in range(_SWEEPS):
        for side, numbers in zip(scales, A.coords, strict=True):
            np.maximum.at(largest := np.zeros(len(side)), numbers, sizes)
            side /= (largest := np.where(largest > 0, largest, 1.0))
            sizes /= largest[numbers]
    return scales[0], scales[1]


def _ordering(A: sp.coo_array, keeps_to_diagonal: bool) -> Indices:
    """The place of each unknown in SuperLU's ordering."""
    from scipy.sparse.linalg import spilu  # slow to import, and seldom needed

    # SciPy gives the ordering only with a factorisation, so this is one that drops everything.
    i, j = (np.append(numbers, np.arange(A.shape[0])).astype(np.intc) for numbers in A.coords)
    pattern = sp.csc_array((np.where(i == j, 1.0, 1e-30), (i, j)), A.shape)
    options = {"SymmetricMode": keeps_to_diagonal, "Equil": False}
    kind = "MMD_AT_PLUS_A" if keeps_to_diagonal else "COLAMD"
    return spilu(pattern, 1.0, 1, "basic", kind, 0.0, options=options).perm_c


def _cholesky_work(A: sp.coo_array, places: Indices, most: int, squared: bool) -> tuple[int, float]:
    """For the pattern of A + Aᵀ, or if `squared`, of AᵀA, which bounds LU with any pivoting."""
    n, i, j = A.shape[0], places[A.row], places[A.col]
    if squared:  # a row's first column stands for all of its pairs
        np.minimum.at(firsts := np.full(n, n), i, j)
        i = firsts[i]
    lower = sp.csr_array((np.ones(len(i), bool), (np.maximum(i, j), np.minimum(i, j))), A.shape)
    counts, work = np.ones(n, np.int64), np.empty((2, n), np.int64)
    fill = count_columns(lower.indptr.astype(np.int64), lower.indices.astype(np.int64), most, work, counts)
    return n + fill, float(np.square(counts, dtype=float).sum())
