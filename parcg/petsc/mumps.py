"""A distributed direct solve by MUMPS, through PETSc."""

import ctypes
import gc
import weakref
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.balancing import sum_scales
from parcg.matrix.csr import from_entries
from parcg.matrix.facts import facts_of
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.layout import Layout
from parcg.parallel.memory import memory_per_rank
from parcg.petsc import lifetimes
from parcg.petsc.library import PETSc, call
from parcg.preconditioners.direct import DirectSolve
from parcg.preconditioners.factorisations import (
    BACKWARD_ERROR,
    FIRST_SHIFT,
    MOST_REFINEMENTS,
    failures_as_input_errors,
    pattern_digest,
    phases,
    probe,
)
from parcg.preconditioners.pivots import SMALLEST_PIVOT, with_smallest_shift

_PREFIX = "parcg_mumps_"  # keeps the program's own -mat_mumps_… options out
_MOST_INSTANCES = 200  # each holds several communicators, and MPICH has only 2,048
_FIRST_SLACK = 40  # ICNTL(14): the percentage of work space beyond the estimate, for delayed pivots
_MOST_SLACK = 10**5
_FEW_BYTES = 2**26  # too few to be worth reading the limits
_MINIMUM_FILL, _MUMPS_CHOICE = 2, 7  # orderings, for ICNTL(7)
_FEW_ROWS = 5000  # up to which MUMPS itself chooses minimum fill, and not nested dissection
_FEW_ENTRIES = 10**6  # up to which minimum fill is tried first: it takes a fraction of dissection's time
_FLOPS_PER_ENTRY = 10**4  # a factorisation with so many takes about as long as dissection
# Values of INFOG(1), from the MUMPS users' guide.
_SINGULAR = (-6, -10)
_WORK_SPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)

_instances: "weakref.WeakSet[_Instance]" = weakref.WeakSet()


def obstacle(A: ParMatrix, insists: bool) -> str | None:
    """Why this rank cannot give A to MUMPS, or None if it can."""
    if not PETSc.Sys.isInitialized() or PETSc.Sys.isFinalized():
        return "PETSc is not running"
    if not getattr(PETSc.Sys, "hasExternalPackage", lambda name: False)("mumps"):
        return "this PETSc was built without MUMPS"
    if np.dtype(PETSc.RealType) != np.float64:
        return "this PETSc was not built for double precision"
    if not np.can_cast(A.dtype, PETSc.ScalarType):
        return "the matrix is complex, and this PETSc was built for real numbers"
    if A.rows.size >= 2**31 or A.entries + A.rows.count > np.iinfo(PETSc.IntType).max:
        return "the matrix is too large for 32-bit indices"
    if insists and len(_instances) >= _MOST_INSTANCES:
        gc.collect()
    if len(_instances) >= _MOST_INSTANCES:
        return f"{_MOST_INSTANCES} of its factorisations are in use, and more could exhaust MPI"
    return None


class Mumps(DirectSolve):
    """One set of values, for an instance of MUMPS that it shares with its updates.

    An instance holds one factorisation. If an update has replaced this one's, `apply` computes it again.
    """

    def __init__(self, A: ParMatrix, share: float, backend: str, earlier: DirectSolve | None) -> None:
        super().__init__(A, share, backend)
        mpi = self._mpi
        self._A = A
        self._rows = A.rows
        is_candidate = A.asymmetry is None and facts_of(A).may_be_definite
        self._scales = _scales(A, is_candidate)
        with mpi.together(), failures_as_input_errors():
            self._local = _with_whole_diagonal(A)
        # MUMPS has no Hermitian mode, and its symmetric one often fails on a zero block.
        is_symmetric = is_candidate and A.dtype.kind != "c"
        self.key: tuple[Any, ...] = pattern_digest(self._local), is_symmetric, mpi
        if isinstance(earlier, Mumps) and not mpi.any(earlier.key != self.key):
            self.instance: _Instance = earlier.instance
        else:
            self.instance = _Instance(A.rows, self._local, is_symmetric)
        self._ticket = object()
        self._refinements = 0

    @cached_property
    def work(self) -> tuple[int, float]:
        return self.instance.work

    @property
    def fits(self) -> bool:
        mpi = self._mpi
        needed = self.instance.bytes / self._share
        return not (mpi.any(needed > _FEW_BYTES) and mpi.any(needed > memory_per_rank(mpi)))

    def factorised(self) -> "Mumps":
        b, x = np.empty((2, self._rows.count), self.dtype)

        def is_moderate(left: Vector, right: Vector) -> bool:
            b[:] = probe(self._rows.start, self._rows.stop) / left
            self.instance.solve(b, x, "N")
            if self._mpi.any(not (abs(x) < right / SMALLEST_PIVOT).all()):
                return False
            self._scales = left, right
            return True

        def attempt(shift: float) -> bool:
            """A matrix is shifted only if it looks singular in two scalings."""
            if not self._factorise(shift):
                return False
            may_rescale = not shift and self.instance.kind == "LU"
            return is_moderate(*self._scales) or (may_rescale and is_moderate(*sum_scales(self._A, True)))

        self.shift = with_smallest_shift(attempt, FIRST_SHIFT)
        self.is_of_singular = self.shift > 0
        if not self.is_of_singular and self.instance.kind == "LU":
            self._count_refinements(b, x)
        self.notes = ("factorised by MUMPS",)
        return self

    def _count_refinements(self, b: Vector, x: Vector) -> None:
        """Threshold pivoting can lose digits where the diagonal is small. x is the plain solution for b."""
        left, right = self._scales
        while self._refinements < MOST_REFINEMENTS:
            r = self._residual(b, x, "N")
            # The largest entries, since a sum would hide the few rows that have lost digits.
            error, size = self._mpi.maxima(*(abs(v).max(initial=0) for v in (left * r, x / right)))
            if error <= BACKWARD_ERROR * size:  # the scaled matrix has a norm of about one
                return
            self.instance.solve(r, r, "N")
            x += r
            self._refinements += 1

    def _residual(self, b: Vector, x: Vector, transposition: str) -> Vector:
        if x.ndim == 2:
            return np.column_stack(
                [self._residual(u.copy(), v.copy(), transposition) for u, v in zip(b.T, x.T, strict=True)]
            )
        product = np.empty_like(x)
        (self._A.multiply if transposition == "N" else self._A.multiply_adjoint)(x, product)
        return b - product

    def _factorise(self, shift: float) -> bool:
        """Returns False if the matrix is singular."""
        instance = self.instance
        local = self._local
        if shift:
            left, right = self._scales
            local = local.copy()
            rows = np.repeat(np.arange(self._rows.start, self._rows.stop), np.diff(local.indptr))
            on_diagonal = local.indices == rows
            local.data[on_diagonal] += shift * phases(local.data[on_diagonal]) / (left * right)
        instance.holder = None
        while True:
            instance.take(local)
            if not self.fits:
                needed = self._mpi.max(instance.bytes) / 2**30
                raise InputError(
                    f'the preconditioner "direct" needs {needed:,.2f} GiB on a rank for MUMPS, and there is '
                    'no room for that: use "amg", "ic" or "ilu"'
                )
            status = instance.factorise()
            if status >= 0:
                instance.holder = self._ticket
                return True
            if status in _SINGULAR:
                return False
            if status not in _WORK_SPACE_TOO_SMALL or instance.slack > _MOST_SLACK:
                raise _failure(status)
            instance.slack = 4 * instance.slack + 100

    def apply(self, r: Vector, z: Vector, transposition: str = "N") -> None:
        if self.instance.holder is not self._ticket and not self._factorise(self.shift):
            raise _failure(_SINGULAR[-1])
        self.instance.solve(r, z, transposition)
        for _ in range(self._refinements):
            correction = self._residual(r, z, transposition)
            self.instance.solve(correction, correction, transposition)
            z += correction

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self.apply(r, z, "H")


class _Instance:
    """The PETSc objects of one pattern: its Mat, MUMPS's analysis, and the latest factors. All collective."""

    holder: object = None
    """Tells whose factors it holds."""
    work: tuple[int, float]
    bytes: int
    """MUMPS's estimate for this rank."""

    def __init__(self, rows: Layout, local: sp.csr_array, is_symmetric: bool) -> None:
        self._rows = rows
        self.kind = "Cholesky" if is_symmetric else "LU"
        self._comm, self._objects = lifetimes.reserve(self, rows)
        self.slack = _FIRST_SLACK
        _instances.add(self)
        entries = rows.mpi.total(local.nnz)
        is_medium = rows.size > _FEW_ROWS and entries <= _FEW_ENTRIES
        self._ordering = _MINIMUM_FILL if is_medium else _MUMPS_CHOICE
        self._analyse(local)
        if is_medium and self.work[1] > _FLOPS_PER_ENTRY * entries:
            lifetimes.destroy(self._objects)
            self._ordering = _MUMPS_CHOICE
            self._analyse(local)

    def take(self, local: sp.csr_array) -> None:
        """Put values in the Mat, for `factorise`."""
        if not self._objects:
            self._analyse(local)
        elif local is not self._local:
            self._mat.setValuesCSR(*_csr(local))
            self._mat.assemble()
            self._local: sp.csr_array = local

    def _analyse(self, local: sp.csr_array) -> None:
        self._local = local
        self._mat = mat = self._kept(PETSc.Mat().create(self._comm))
        mat.setOptionsPrefix(_PREFIX)
        mat.setSizes([(self._rows.count, self._rows.size)] * 2)
        mat.setType("aij")
        mat.setPreallocationCSR(_csr(local))
        mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        if self.kind == "Cholesky":
            mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._x, self._b = map(self._kept, mat.createVecs())
        pc = self._kept(PETSc.PC().create(self._comm))
        pc.setOptionsPrefix(_PREFIX)
        pc.setOperators(mat)
        pc.setType(self.kind.lower())
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        self._factor = factor = self._kept(pc.getFactorMatrix())
        call("MatSetOptionsPrefix", factor.handle, _PREFIX.encode())
        factor.setMumpsIcntl(6, 0)  # no matching by values, so that the analysis suits later ones
        factor.setMumpsIcntl(7, self._ordering)
        factor.setMumpsIcntl(14, self.slack)
        orderings = [None] if self.kind == "Cholesky" else [None, None]
        status = self._run("Symbolic", *orderings)
        if status < 0:
            raise _failure(status)
        entries = factor.getMumpsInfog(20)
        entries = entries if entries >= 0 else -entries * 10**6  # a negative count is in millions
        triangles = 1 if self.kind == "Cholesky" else 2
        self.work = entries // triangles, factor.getMumpsRinfog(1) / triangles
        self.bytes = (factor.getMumpsInfo(15) + 1) * 10**6  # it is rounded down to megabytes

    def _kept(self, made: Any) -> Any:
        self._objects.append(made)
        return made

    def factorise(self) -> int:
        """Returns INFOG(1), which is negative after a failure."""
        return self._run("Numeric")

    def _run(self, phase: str, *orderings: None) -> int:
        # petsc4py runs the two phases only together, which would leave no moment to check the memory.
        info = (ctypes.c_double * 32)(0.0, 0.0, 1.0)  # a MatFactorInfo, with room to spare, and fill = 1
        name = f"Mat{self.kind}Factor{phase}"
        has_run = call(name, self._factor.handle, ctypes.c_void_p(self._mat.handle), *orderings, info)
        status = self._factor.getMumpsInfog(1)
        has_failed = self._rows.mpi.any(not has_run)
        if status < 0 or has_failed:  # PETSc would skip every later factorisation
            lifetimes.destroy(self._objects)
        if status >= 0 and has_failed:
            raise InputError(f"the factorisation failed in PETSc's {name}")
        return status

    def solve(self, r: Vector, z: Vector, transposition: str) -> None:
        is_adjoint = transposition == "H" and self.kind == "LU"
        b = r.conj() if is_adjoint else r
        try:
            x = self._solved(b, is_adjoint) if b.ndim == 1 else self._solved_columns(b, is_adjoint)
        except PETSc.Error as error:
            status = self._factor.getMumpsInfog(1)
            self.holder = None
            lifetimes.destroy(self._objects)
            raise _failure(status) from error
        if z.dtype.kind != "c":
            x = x.real
        z[:] = x.conj() if is_adjoint else x

    def _solved(self, b: Vector, is_transposed: bool) -> Vector:
        self._b.setArray(b)
        (self._factor.solveTranspose if is_transposed else self._factor.solve)(self._b, self._x)
        return self._x.getArray(readonly=True)

    def _solved_columns(self, b: Vector, is_transposed: bool) -> Vector:
        if is_transposed:  # petsc4py has no MatMatSolveTranspose
            return np.column_stack([self._solved(column, True).copy() for column in b.T])
        sizes = (self._rows.count, self._rows.size), (PETSc.DECIDE, b.shape[1])
        B, X = (PETSc.Mat().createDense(sizes, comm=self._comm).setUp() for _ in range(2))
        try:
            B.getDenseArray()[:] = b
            B.assemble()
            X.assemble()
            self._factor.matSolve(B, X)
            return X.getDenseArray().copy("F")
        finally:
            lifetimes.destroy([B, X])


def _failure(status: int) -> InputError:
    what = "ran out of memory" if status in _OUT_OF_MEMORY else "gave up"
    return InputError(f"the factorisation failed: MUMPS {what}, with INFOG(1) = {status}")


def _csr(local: sp.csr_array) -> tuple[Vector, Vector, Vector]:
    return (
        local.indptr.astype(PETSc.IntType, copy=False),
        local.indices.astype(PETSc.IntType, copy=False),
        local.data.astype(PETSc.ScalarType, copy=False),
    )


def _with_whole_diagonal(A: ParMatrix) -> sp.csr_array:
    """This rank's rows. The zeros of the diagonal are stored, so that a shift does not change the pattern."""
    assert A.diagonal is not None
    missing = np.flatnonzero(A.diagonal == 0)
    if not len(missing):
        return A.local_matrix()
    i, j, values = A.global_entries()
    i = np.append(i - A.rows.start, missing)
    j = np.append(j, A.rows.start + missing)
    return from_entries(i, j, np.append(values, np.zeros(len(missing))), (A.rows.count, A.rows.size))


def _scales(A: ParMatrix, has_large_diagonal: bool) -> tuple[Vector, Vector]:
    """Row and column scales in which to judge whether A is singular. MUMPS does its own scaling."""
    assert A.diagonal is not None
    if has_large_diagonal:
        scale = 1 / np.sqrt(abs(A.diagonal))
        return scale, scale
    return sum_scales(A, finds_units=False)
