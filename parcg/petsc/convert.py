"""Matrices to and from PETSc."""

import ctypes
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.errors import InputError
from parcg.matrix.assembly import assemble_mirrored
from parcg.matrix.csr import from_entries
from parcg.matrix.intake import as_rows
from parcg.matrix.matrix import Matrix, from_rows
from parcg.parallel.bases import given_vectors, orthonormal
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI
from parcg.petsc.hints import hints_of
from parcg.petsc.library import PETSc, call
from parcg.preconditioners.amg.modes import near_nullspace_of

_STORED = re.compile("(seq|mpi)(aij|baij|sbaij|dense|sell)|constantdiagonal")
_TRANSPOSES = {"transpose": "MatTransposeGetMat", "hermitiantranspose": "MatHermitianTransposeGetMat"}


def require_type(dtype: np.dtype) -> None:
    if dtype.kind == "c" and np.dtype(PETSc.ScalarType).kind != "c":
        raise InputError("the problem is complex, and this PETSc was built for real numbers")


def to_petsc(A: Matrix, whole_diagonal: bool = False) -> Any:
    """`whole_diagonal` stores its zeros too, without which PETSc's own factorisations refuse the matrix."""
    require_type(A.dtype)
    with A.rows.mpi.together():
        local = A.to_local()
        if whole_diagonal and A.rows == A.columns:
            given = local.tocoo()
            i = np.arange(A.rows.count)
            entries = np.r_[given.row, i], np.r_[given.col, A.rows.start + i], np.r_[given.data, 0.0 * i]
            local = from_entries(*entries, local.shape)
        if max(*A.shape, local.nnz) > np.iinfo(PETSc.IntType).max:
            raise InputError("the matrix is too large for this PETSc's 32-bit indices")
    csr = (
        local.indptr.astype(PETSc.IntType),
        local.indices.astype(PETSc.IntType),
        local.data.astype(PETSc.ScalarType),
    )
    sizes = [(layout.count, layout.size) for layout in (A.rows, A.columns)]
    blocks = (A.block_size, A.block_size if A.rows == A.columns else 1)
    mat = PETSc.Mat().createAIJ(sizes, bsize=blocks, csr=csr, comm=A.rows.comm)
    mat.assemble()
    near_nullspace = near_nullspace_of(A.operator)
    if near_nullspace is not None:
        modes = orthonormal(given_vectors(near_nullspace, A.rows, "near_nullspace"), A.rows)
        vectors = [mat.createVecLeft() for _ in modes]
        for vector, mode in zip(vectors, modes, strict=True):
            vector.array[:] = mode
        mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=A.rows.comm))
    return mat


def from_petsc(mat: Any, comm: MPI.Intracomm | None) -> Matrix:
    if not isinstance(mat, PETSc.Mat) or not mat or not mat.isAssembled():
        raise InputError("from_petsc needs an assembled petsc4py Mat")
    with by_rows(mat, False) if has_entries(mat) else nullcontext(mat) as plain:
        A = copy_of(plain, comm)
    hints_of([mat], A.rows.mpi).attach(A.operator, A.operator)
    return A


def copy_of(mat: Any, comm: MPI.Intracomm | None) -> Matrix:
    """The entries and the block size of a Mat that gives its rows. Collective."""
    rows, columns = layouts_of(mat, comm)
    return from_rows(rows_of(mat, rows), rows, mat.getBlockSizes()[0], columns)


def rows_of(mat: Any, rows: Layout) -> sp.csr_array:
    """This rank's rows. Collective."""
    is_upper_triangle = "sbaij" in mat.getType()
    shape = rows.count, mat.getSize()[1]
    with rows.mpi.together():
        try:
            if is_upper_triangle:
                mat.setOption(PETSc.Mat.Option.GETROW_UPPERTRIANGULAR, True)
            indptr, indices, values = mat.getValuesCSR()
        except PETSc.Error as error:
            raise InputError(f"a Mat of type {mat.getType()} does not give its entries") from error
        local = as_rows(sp.csr_array((values, indices, indptr), shape=shape), "the Mat")
    if is_upper_triangle:
        local = assemble_mirrored(rows, sp.triu(local, rows.start), conjugate=mat.isHermitianKnown()[1])
    return local


def has_entries(mat: Any) -> bool:
    """Whether `by_rows` is safe. PETSc may crash on converting a Mat with a shell inside."""
    kind = mat.getType()
    if kind == "nest":
        return all(has_entries(block) for row in _blocks(mat) for block in row if block)
    if kind in _TRANSPOSES:
        inner, name = ctypes.c_void_p(), ctypes.c_char_p(b"")
        if call(_TRANSPOSES[kind], mat.handle, ctypes.byref(inner)):
            call("MatGetType", inner.value, ctypes.byref(name))
        return bool(_STORED.match((name.value or b"").decode())) and not _is_modified(mat)
    return has_entries(mat.getISLocalMat()) if kind == "is" else bool(_STORED.match(kind))


def _is_modified(shell: Any) -> bool:
    """Whether it was scaled by a vector, added to or partly zeroed. PETSc then refuses to convert it."""
    shift, scale = ((ctypes.c_double * 2)() for _ in range(2))
    changes = [ctypes.c_void_p() for _ in range(6)]
    call("MatShellGetScalingShifts", shell.handle, *map(ctypes.byref, (shift, scale, *changes)))
    return any(changes)


@contextmanager
def by_rows(mat: Any, transposed: bool) -> Iterator[Any]:
    """A Mat with entries, or its transpose, in a form that gives its rows."""
    with ExitStack() as stack:

        def temporary(made: Any) -> Any:
            stack.callback(made.destroy)  # left to Python, it would stay until PETSc ends
            return made

        def as_aij(mat: Any) -> Any:
            if mat.getType() == "nest":
                blocks = [[as_aij(block) if block else None for block in row] for row in _blocks(mat)]
                mat = temporary(PETSc.Mat().createNest(blocks, *mat.getNestISs(), comm=mat.getComm()))
            is_aij = mat.getType() in ("seqaij", "mpiaij")
            return mat if is_aij else temporary(mat.convert("aij", PETSc.Mat()))

        plain = mat if _STORED.match(mat.getType()) and not transposed else as_aij(mat)
        yield temporary(plain.transpose(PETSc.Mat())) if transposed else plain


def _blocks(nest: Any) -> list[list[Any]]:
    height, width = nest.getNestSize()
    return [[nest.getNestSubMatrix(i, j) for j in range(width)] for i in range(height)]


def communicator_of(mat: Any) -> MPI.Intracomm:
    """COMM_WORLD or COMM_SELF if it has the Mat's ranks: PETSc may free its own duplicate with the Mat."""
    own = mat.getComm().tompi4py()
    return next((comm for comm in (MPI.COMM_WORLD, MPI.COMM_SELF) if _same_ranks(comm, own)), own)


def layouts_of(mat: Any, comm: MPI.Intracomm | None = None) -> tuple[Layout, Layout]:
    if comm is None:
        comm = communicator_of(mat)
    elif not _same_ranks(comm, mat.getComm().tompi4py()):
        raise InputError("comm must have the same ranks as the Mat's communicator")
    height, width = mat.getLocalSize()
    return Layout(height, comm=comm), Layout(width, comm=comm)


def _same_ranks(one: MPI.Intracomm, other: MPI.Intracomm) -> bool:
    return MPI.Comm.Compare(one, other) in (MPI.IDENT, MPI.CONGRUENT)
