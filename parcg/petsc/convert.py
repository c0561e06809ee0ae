"""Matrices to and from PETSc."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.assembly import assemble_mirrored
from parcg.matrix.intake import as_rows
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.matrix import Matrix
from parcg.matrix.operator import Operator
from parcg.parallel.bases import given_vectors, orthonormal
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI
from parcg.petsc.library import PETSc


def require_type(dtype: np.dtype) -> None:
    if dtype.kind == "c" and np.dtype(PETSc.ScalarType).kind != "c":
        raise InputError("the problem is complex, and this PETSc was built for real numbers")


def to_petsc(A: Matrix) -> Any:
    require_type(A.dtype)
    with A.rows._team.together():
        local = A.to_local()
        if max(*A.shape, local.nnz) > np.iinfo(PETSc.IntType).max:
            raise InputError("the matrix is too large for this PETSc's 32-bit indices")
    csr = (
        local.indptr.astype(PETSc.IntType),
        local.indices.astype(PETSc.IntType),
        local.data.astype(PETSc.ScalarType),
    )
    sizes = [(layout._count, layout.size) for layout in (A.rows, A.columns)]
    blocks = (A.block_size, A.block_size if A.rows == A.columns else 1)
    mat = PETSc.Mat().createAIJ(sizes, bsize=blocks, csr=csr, comm=A.rows.comm)
    mat.assemble()
    if A.near_nullspace is not None:
        modes = orthonormal(given_vectors(A.near_nullspace, A.rows, "near_nullspace"), A.rows)
        vectors = [mat.createVecLeft() for _ in modes]
        for vector, mode in zip(vectors, modes, strict=True):
            vector.array[:] = mode
        mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=A.rows.comm))
    return mat


def from_petsc(mat: Any, comm: MPI.Intracomm | None) -> Matrix:
    if not isinstance(mat, PETSc.Mat) or not mat or not mat.isAssembled():
        raise InputError("from_petsc needs an assembled petsc4py Mat")
    rows, columns = _layouts(mat, comm)
    by_half = "sbaij" in mat.getType()
    with rows._team.together():
        try:
            if by_half:
                mat.setOption(PETSc.Mat.Option.GETROW_UPPERTRIANGULAR, True)
            indptr, indices, values = mat.getValuesCSR()
        except PETSc.Error as error:
            raise InputError(f"a Mat of type {mat.getType()} does not give its entries") from error
        local = as_rows(sp.csr_array((values, indices, indptr), shape=(rows._count, columns.size)), "the Mat")
    if by_half:
        local = assemble_mirrored(rows, sp.triu(local, rows.start), conjugate=mat.isHermitianKnown()[1])
    A = Matrix._of(local, rows, mat.getBlockSizes()[0], columns)
    A.near_nullspace = vectors_of(mat.getNearNullSpace(), columns._count)
    return A


def as_linear_map(mat: Any, transposed: bool) -> LinearMap:
    """A copy of a Mat or of its transpose, or if it keeps no entries, its products."""
    kind = mat.getType()
    if kind != "nest" and not any(part in kind for part in ("aij", "dense", "sell")):
        return _as_operator(mat, transposed)
    plain = mat.convert("aij", PETSc.Mat()) if kind == "nest" else mat
    A = from_petsc(plain.transpose(PETSc.Mat()) if transposed else plain, _layouts(mat, None)[0].comm)
    A.near_nullspace = vectors_of(mat.getNearNullSpace(), A.columns._count)
    return A


def _as_operator(mat: Any, transposed: bool) -> Operator:
    (rows, columns), (x, y), multiply, other = (
        _layouts(mat, None),
        mat.createVecs(),
        mat.mult,
        mat.multTranspose,
    )
    if transposed:
        rows, columns, x, y, multiply, other = columns, rows, y, x, other, multiply

    def apply(v: Vector) -> Vector:
        x.array[:] = v
        multiply(x, y)
        return y.array.copy()

    def adjoint(v: Vector) -> Vector:
        y.array[:] = v.conj()
        other(y, x)
        return x.array.conj().copy()

    try:
        mat.getDiagonal(y)
        diagonal = y.array.copy() if rows == columns else None
    except PETSc.Error:
        diagonal = None
    operator = Operator(apply, rows, columns, adjoint=adjoint, diagonal=diagonal, dtype=PETSc.ScalarType)
    operator._action.near_nullspace = vectors_of(mat.getNearNullSpace(), columns._count)
    return operator


def _layouts(mat: Any, comm: MPI.Intracomm | None) -> tuple[Layout, Layout]:
    own = mat.getComm().tompi4py()
    if comm is None:
        # PETSc's communicator is its own duplicate, which may go when the Mat does.
        known = (c for c in (MPI.COMM_WORLD, MPI.COMM_SELF) if _same_ranks(c, own))
        comm = next(known, own)
    elif not _same_ranks(comm, own):
        raise InputError("comm must have the same ranks as the Mat's communicator")
    height, width = mat.getLocalSize()
    return Layout(height, comm=comm), Layout(width, comm=comm)


def vectors_of(space: Any, count: int) -> list[Vector] | None:
    """This rank's entries of the vectors of a PETSc null space, if there is one."""
    if not space:
        return None
    return [np.ones(count)] * space.hasConstant() + [
        v.getArray(readonly=True).copy() for v in space.getVecs()
    ] or None


def _same_ranks(one: MPI.Intracomm, other: MPI.Intracomm) -> bool:
    return MPI.Comm.Compare(one, other) in (MPI.IDENT, MPI.CONGRUENT)
