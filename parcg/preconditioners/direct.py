"""An exact sparse factorisation: the choice of a backend, and the solve that gathers on rank 0."""

import sys
import threading
from dataclasses import dataclass
from functools import cached_property

import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.facts import facts_of
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.preconditioner import Preconditioner
from parcg.parallel.exchange import Redistribution, Shares
from parcg.parallel.memory import memory_limit
from parcg.parallel.mpi import MPI
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.cholmod import cholmod_module
from parcg.preconditioners.factorisations import (
    MOST_ENTRIES,
    SparseFactors,
    failures_as_input_errors,
    no_room,
    not_for_cholmod,
    require_superlu_rows,
)

_BACKENDS = ("auto", "mumps", "cholmod", "superlu")
_NOT_DISTRIBUTED = (
    "the other ranks wait while rank 0 factorises and solves. To keep the work distributed, import a PETSc "
    "that has MUMPS first, or name an iterative preconditioner: multigrid may need Matrix.coordinates or "
    'near_nullspace, and "schur" Matrix.fields'
)
_BYTES_PER_ENTRY = 100  # of the matrix, for the copies that gathering and ordering make
_BYTES_PER_FACTOR_ENTRY = 45  # of a Cholesky factor: SuperLU stores both L and U, and grows them by 50%


@dataclass(frozen=True)
class Direct(PreconditionerOptions):
    """An exact sparse factorisation of the whole matrix.

    The fill is predicted first, and factors that would not fit in memory are refused. New values with the
    same pattern reuse the analysis. A note in the result names the backend.

    Parameters
    ----------
    backend : {"auto", "mumps", "cholmod", "superlu"}
        MUMPS is distributed, and needs petsc4py. For the other two, the matrix is gathered on rank 0.
        CHOLMOD needs scikit-sparse and a definite matrix. "auto" takes MUMPS if the program has already
        imported a PETSc that has it, and otherwise CHOLMOD where it can, and otherwise SuperLU.

    Raises
    ------
    InputError
        If `backend` is unknown. At set-up, if it is missing or does not suit the matrix, or if the
        factorisation fails or would not fit.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(8)
    >>> M = parcg.preconditioners.Direct(backend="superlu")
    >>> parcg.solve(A, np.ones(A.rows.count), preconditioner=M).iterations
    1
    """

    backend: str = "auto"
    name = "direct"
    why_gmres = "the factors are not definite"

    def __post_init__(self) -> None:
        if not isinstance(self.backend, str) or self.backend not in _BACKENDS:
            raise InputError(f"backend is {self.backend!r}, and must be one of {', '.join(_BACKENDS)}")

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        return planned(self._entries_of(A), 1.0, self.backend).factorised()


class DirectSolve(Preconditioner):
    """A factorisation whose cost can be asked for first. Call `factorised` before `apply`.

    It may take a `share` of a rank's memory. Everything here is collective, and any failure is an
    `InputError` on all ranks.
    """

    from_matrix = True
    fits_if_dense = False
    """Whether even a dense factor would fit, which needs no ordering to tell."""

    def __init__(self, A: ParMatrix, share: float, backend: str) -> None:
        self.dtype = A.dtype
        self._mpi = A.rows.mpi
        self._share = share
        self._backend = backend

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return not self.is_of_singular

    @property
    def work(self) -> tuple[int, float]:
        """The predicted entries of each triangular factor, and the flops of a Cholesky factor like it."""
        raise NotImplementedError

    @property
    def fits(self) -> bool:
        """Whether the predicted factors fit in memory."""
        raise NotImplementedError

    def factorised(self) -> "DirectSolve":
        """Factorise, and return self."""
        raise NotImplementedError

    def update(self, A: ParOperator) -> Preconditioner | None:
        return planned(A, self._share, self._backend, self).factorised() if isinstance(A, ParMatrix) else None


def planned(
    A: ParMatrix, share: float, backend: str = "auto", earlier: DirectSolve | None = None
) -> DirectSolve:
    """A's factorisation by the backend, not yet computed. It reuses what it can of `earlier`. Collective."""
    if not uses_mumps(A, backend):
        return GatheredLU(A, share, backend, earlier)
    from parcg.petsc.mumps import Mumps

    return Mumps(A, share, backend, earlier)


def uses_mumps(A: ParMatrix, backend: str = "auto") -> bool:
    """Whether `planned` will take MUMPS. Refuses a backend="mumps" that cannot be had. Collective."""
    if backend not in ("auto", "mumps") or not A.rows.size:
        return False
    mpi = A.rows.mpi
    lacks_petsc = "petsc4py.PETSc" not in sys.modules
    if backend == "auto":
        # PETSc is not thread-safe.
        if mpi.any(lacks_petsc or threading.current_thread() is not threading.main_thread()):
            return False
    elif mpi.size < MPI.COMM_WORLD.size and mpi.any(lacks_petsc):  # starting it would wait for all ranks
        raise InputError('on a sub-communicator, backend="mumps" needs all ranks to have imported PETSc')
    with mpi.together():
        try:
            from parcg.petsc.mumps import obstacle
        except ImportError as error:
            raise InputError(f'backend="mumps" cannot be used: {error}') from error
        why = obstacle(A, insists=backend == "mumps")
        if why and backend == "mumps":
            raise InputError(f'backend="mumps" cannot be used: {why}')
    return not mpi.any(why)


class GatheredLU(DirectSolve):
    """A factorisation on rank 0. The constructor gathers A, unless it is clear that it is too large."""

    def __init__(
        self, A: ParMatrix, share: float, backend: str = "auto", earlier: DirectSolve | None = None
    ) -> None:
        super().__init__(A, share, backend)
        mpi = self._mpi
        n = A.rows.size
        is_candidate = A.asymmetry is None and facts_of(A).may_be_definite
        if backend == "cholmod":
            if not mpi.on_first(lambda: cholmod_module() is not None):
                raise InputError('backend="cholmod" needs scikit-sparse 0.4 or 0.5')
            if n and not is_candidate:
                raise not_for_cholmod()
        require_superlu_rows(n, A.dtype)  # it also predicts the fill for CHOLMOD
        entries = A.summary.entries
        room = mpi.on_first(memory_limit) * share * 8 / A.dtype.itemsize - _BYTES_PER_ENTRY * entries
        self._most = int(min(room / _BYTES_PER_FACTOR_ENTRY, MOST_ENTRIES))
        if entries // 2 >= self._most:
            raise no_room(max(entries // 2, 1), self._most)
        self.fits_if_dense = n * (n + 1) // 2 < self._most
        self._gather = Redistribution(mpi, Shares.of([0], [A.rows.count]))
        with mpi.together(), failures_as_input_errors():
            i, j, values = A.global_entries()
        if mpi.size > 1:
            i, j, values = map(Redistribution(mpi, Shares.of([0], [len(i)])).forward, (i, j, values))
        self.factors: SparseFactors | None = None
        with mpi.together(), failures_as_input_errors():
            if mpi.rank == 0 and n:
                before = earlier.factors if isinstance(earlier, GatheredLU) else None
                analysis = None if before is None else before.analysis
                whole = sp.coo_array((values, (i, j)), (n, n))
                self.factors = SparseFactors(whole, is_candidate, backend, self._most, analysis)

    @cached_property
    def work(self) -> tuple[int, float]:
        return self._mpi.on_first(lambda: (0, 0.0) if self.factors is None else self.factors.work)

    @property
    def fits(self) -> bool:
        return self.fits_if_dense or self.work[0] < self._most

    def factorised(self) -> "GatheredLU":
        def factorise() -> tuple[str, float]:
            if self.factors is None:
                return SparseFactors.library, 0.0
            self.shift = self.factors.factorised().shift
            return self.factors.library, self.shift

        library, shift = self._mpi.on_first(factorise)
        self.is_of_singular = shift > 0
        self.notes = (f"factorised by {library} on rank 0",)
        if self._mpi.size > 1:
            self.notes += (_NOT_DISTRIBUTED,)
        return self

    def apply(self, r: Vector, z: Vector, transposition: str = "N") -> None:
        whole = self._gather.exchange(r)
        if self.factors is not None:
            self.factors.apply(whole, whole, transposition)
        z[:] = self._gather.reversed().exchange(whole)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self.apply(r, z, "H")
