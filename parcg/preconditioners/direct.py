"""An exact sparse factorisation on one rank."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.kernels.factorisations.fill import count_columns
from parcg.matrix.assembly import move_rows
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.exchange import Redistribution, overlaps
from parcg.parallel.layout import Layout
from parcg.parallel.memory import memory_limit
from parcg.preconditioners.base import Preconditioner, PreconditionerOptions, unit_diagonal_scales
from parcg.preconditioners.block_jacobi import SparseLU

_BYTES_AN_ENTRY = 100  # of the matrix, in the copies that gathering and ordering make
_BYTES_A_FILL = (
    45  # of the Cholesky factor: SuperLU holds L and U, grows them by halves, and hands out copies
)
_MOST_ENTRIES = 2**30  # SuperLU counts L and U in 32 bits


@dataclass(frozen=True)
class Direct(PreconditionerOptions):
    """An exact sparse factorisation, by SuperLU, of the whole matrix, which is gathered on rank 0.

    The fill is predicted first, and a factor that would not fit in memory is refused.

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
        self._diagonal(matrix := self._entries_of(A))
        return GatheredLU(matrix, 1.0).factorised()


class GatheredLU(Preconditioner):
    """Gathers A and predicts the work, with a `share` of the memory. It is of use once `factorised`."""

    def __init__(self, A: ParMatrix, share: float) -> None:
        mpi, n, self.dtype = A.rows.mpi, A.rows.size, A.dtype
        entries, self._mpi = mpi.total(A.entries), mpi
        room = mpi.on_first(memory_limit) * share * 8 / A.dtype.itemsize - _BYTES_AN_ENTRY * entries
        self._most = int(min(room / _BYTES_A_FILL, _MOST_ENTRIES))
        self.fill, self.flops = max(entries // 2, 1), np.inf
        if self.fill > self._most:
            return
        first = Layout(n * (mpi.rank == 0), comm=A.rows.comm)
        self._gather = Redistribution(mpi, overlaps(A.rows.start, A.rows.stop, first.offsets))
        whole = move_rows(first, n, A.local_matrix(), A.rows.start).tocoo()
        self._scales = left, right = unit_diagonal_scales(A, whole.diagonal())
        self._scaled = sp.coo_array(
            (whole.data * left[whole.row] * right[whole.col], whole.coords), (len(left),) * 2
        )
        self.fill, self.flops = mpi.on_first(lambda: _predict(self._scaled, self._most))

    @property
    def fits(self) -> bool:
        return self.fill <= self._most

    def factorised(self) -> "GatheredLU":
        if not self.fits:
            raise InputError(
                f'the preconditioner "direct" needs at least {self.fill:,} entries, and rank 0 has '
                f'room for {max(self._most, 0):,}: use "amg" or "ic"'
            )
        with self._mpi.together():
            self._lu = SparseLU(self._scaled, *self._scales) if self._scaled.nnz else None
            self.shift = self._lu.shift if self._lu else 0.0
        del self._scaled
        return self

    def apply(self, r: Vector, z: Vector, transposition: str = "N") -> None:
        whole = self._gather.exchange(r)
        if self._lu is not None:
            self._lu.apply(whole, whole, transposition)
        z[:] = self._gather.reversed().exchange(whole)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self.apply(r, z, "H")


def _predict(A: sp.coo_array, most: int) -> tuple[int, float]:
    """The entries and the operations of a Cholesky factorisation in SuperLU's ordering."""
    from scipy.sparse.linalg import spilu  # slow to import, and seldom needed

    n, i, j = A.shape[0], A.row.astype(np.intc), A.col.astype(np.intc)
    if not n:
        return 0, 0.0
    # SciPy gives the ordering only with a factorisation, so this is one that drops everything.
    pattern = sp.csc_array((np.where(i == j, 1.0, 1e-30), (i, j)), A.shape)
    options = {"SymmetricMode": True, "Equil": False}
    place = spilu(pattern, 1.0, 1, "basic", "MMD_AT_PLUS_A", 0.0, options=options).perm_c
    i, j = place[i], place[j]
    lower = sp.csr_array((np.ones(len(i), bool), (np.maximum(i, j), np.minimum(i, j))), A.shape)
    counts, work = np.ones(n, np.int64), np.empty((2, n), np.int64)
    fill = count_columns(lower.indptr.astype(np.int64), lower.indices.astype(np.int64), most, work, counts)
    return n + fill, float(np.square(counts, dtype=float).sum())
