"""The distributed sparse matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.errors import InputError, whole_number
from parcg.matrix.assembly import assemble, checked_shape, checked_triplets, move_rows
from parcg.matrix.csr import from_entries
from parcg.matrix.intake import Rows, as_rows
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.communicator import Communicator
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI


class Matrix(LinearMap):
    """A sparse matrix whose rows are split among the ranks. Make one with a `from_…` method.

    It keeps its own copy of the entries. A square matrix's columns are split as its rows are, and any
    other's evenly. `nnz` counts the stored entries of all ranks.
    """

    operator: ParMatrix
    nnz: int

    def __init__(self) -> None:
        raise TypeError("make a Matrix with Matrix.from_local, from_global, from_triplets or from_petsc")

    @classmethod
    def from_local(cls, rows: Any, block_size: int = 1, *, comm: MPI.Intracomm | None = None) -> "Matrix":
        """From each rank's consecutive rows: SciPy sparse or dense, with global column numbers."""
        mpi = Communicator.of(comm)
        with mpi.together():
            local, block_size = as_rows(rows, "rows"), whole_number(block_size, "block_size", 1)
            if local.shape[0] % block_size:
                raise InputError(f"{local.shape[0]} rows are not a whole number of blocks of {block_size}")
        mpi.require_same(block_size=block_size)
        widths = set(mpi.allgather(local.shape[1]))
        if len(widths) > 1:
            raise InputError(
                f"the ranks disagree on the number of columns, from {min(widths)} to {max(widths)}: each "
                "rank's rows must be as wide as the whole matrix, with global column numbers"
            )
        return from_rows(local, Layout(local.shape[0], comm=comm), block_size)

    @classmethod
    def from_global(
        cls, matrix: Any, root: int = 0, *, block_size: int = 1, comm: MPI.Intracomm | None = None
    ) -> "Matrix":
        """From the whole matrix, which only `root` need give. The rows are split evenly."""
        mpi = Communicator.of(comm)
        root = mpi.checked_root(root)
        with mpi.together():
            whole = as_rows(matrix if mpi.rank == root else np.empty((0, 0)), "matrix")
            Rows.of(whole, 0, 0)  # refuses unsound row pointers before they are trusted
        height, width = mpi.broadcast(whole.shape, root)
        rows = Layout.even(height, block_size=block_size, comm=comm)
        return from_rows(move_rows(rows, width, whole, 0), rows, block_size)

    @classmethod
    def from_triplets(
        cls,
        i: Any,
        j: Any,
        values: Any,
        shape: tuple[int, int],
        *,
        block_size: int = 1,
        comm: MPI.Intracomm | None = None,
    ) -> "Matrix":
        """From entries A[i, j] += value, which any rank may give. The rows are split evenly."""
        mpi = Communicator.of(comm)
        with mpi.together():
            shape = checked_shape(shape)
            triplets = checked_triplets(i, j, values, shape)
        mpi.require_same(shape=shape)
        rows = Layout.even(shape[0], block_size=block_size, comm=comm)
        return from_rows(assemble(rows, shape[1], *triplets), rows, block_size)

    @classmethod
    def from_petsc(cls, mat: Any, *, comm: MPI.Intracomm | None = None) -> "Matrix":
        """From an assembled petsc4py `Mat`, with its split and block size, on its communicator."""
        from parcg.petsc.convert import from_petsc

        return from_petsc(mat, comm)

    @property
    def block_size(self) -> int:
        """How many consecutive unknowns belong to one node."""
        return self.operator.block_size

    @property
    def near_nullspace(self) -> Any:
        """This rank's entries of the modes that AMG is to keep, or None. It may be set."""
        return self.operator.near_nullspace

    @near_nullspace.setter
    def near_nullspace(self, modes: Any) -> None:
        self.operator.near_nullspace = modes

    def to_local(self) -> sp.csr_array:
        """A copy of this rank's rows, with global column numbers."""
        return self.operator.local_matrix()

    def to_petsc(self) -> Any:
        """A copy as a petsc4py AIJ `Mat`, with the same split."""
        from parcg.petsc.convert import to_petsc

        return to_petsc(self)

    def update(self, rows: Any) -> None:
        """Take new values from this rank's rows. Entries may be left out, but none may be added.

        A `Solver` uses the new values at once, and its old preconditioner until `refresh()`.
        """
        with self.rows.mpi.together():
            local = _in_pattern(as_rows(rows, "rows"), self.to_local(), self.rows.start)
        new = ParMatrix(_in_common_type(local, self.rows), self.rows, self.columns, self.operator.halo)
        new.block_size, new.grid = self.block_size, self.operator.grid
        new.near_nullspace = self.near_nullspace
        self.operator = new

    def __repr__(self) -> str:
        return f"<Matrix {self.shape[0]}×{self.shape[1]}, {self.nnz} entries, {self.dtype}>"


def from_rows(
    local: sp.csr_array, rows: Layout, block_size: int = 1, columns: Layout | None = None
) -> Matrix:
    """From rows that are already on their owners. Collective."""
    if local.shape[1] == rows.size:
        columns = rows
    local = _in_common_type(local, rows)
    operator = ParMatrix(local, rows, columns or Layout.even(local.shape[1], comm=rows.comm))
    operator.block_size = int(block_size)
    return wrapped(operator)


def wrapped(operator: Any) -> Matrix:
    matrix = object.__new__(Matrix)
    matrix.operator, matrix.nnz = operator, operator.rows.mpi.total(operator.entries)
    return matrix


def _in_common_type(local: sp.csr_array, rows: Layout) -> sp.csr_array:
    local.data = local.data.astype(rows.common_type(local.data), copy=False)
    return local


def _in_pattern(new: sp.csr_array, old: sp.csr_array, first_row: int) -> sp.csr_array:
    """The new values in the old pattern."""
    if new.shape != old.shape:
        raise InputError(f"the new rows have the shape {new.shape}, and the matrix's have {old.shape}")
    if np.array_equal(new.indptr, old.indptr) and np.array_equal(new.indices, old.indices):
        return new
    new = sp.csr_array(Rows.of(new, 0, 0).arrays[::-1], shape=new.shape).tocoo()
    old.data = np.ones(old.nnz)
    given = new.data != 0
    i, j, values = new.row[given], new.col[given], new.data[given]
    if len(i) and not (known := np.ravel(old[i, j])).all():
        k = int(np.argmin(known))
        raise InputError(
            f"A[{first_row + int(i[k])}, {j[k]}] is not in the matrix's pattern: make a new Matrix instead"
        )
    kept = old.tocoo()
    i, j = np.concatenate([i, kept.row]), np.concatenate([j, kept.col])
    return from_entries(i, j, np.concatenate([values, np.zeros(old.nnz)]), old.shape)
