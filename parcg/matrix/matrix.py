"""The distributed sparse matrix."""

import zlib
from numbers import Number
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from parcg.arrays import as_array
from parcg.errors import InputError, whole_number
from parcg.matrix.arithmetic import combination
from parcg.matrix.assembly import assemble, checked_shape, checked_triplets, move_rows, require_fit
from parcg.matrix.intake import Rows, as_rows
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.reassembly import TripletPlan
from parcg.parallel.communicator import Communicator
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI

if TYPE_CHECKING:
    from parcg.petsc.convert import PETSc

SparseOrDense: TypeAlias = sp.sparray | sp.spmatrix | ArrayLike


class Matrix(LinearMap):
    """A sparse matrix, distributed by rows. Make one with a `from_…` method or with `read_matrix`.

    It keeps its own copy of the entries. `A @ x` and `A.H @ x` take and return this rank's entries. A square
    matrix's columns are distributed like its rows, and a rectangular matrix's evenly.

    `A + B`, `A - B`, `c * A` and `A / c` make a new matrix, with A's block size, coordinates, near null space
    and fields. A sum needs the same division of the rows, and has the entries of both patterns.

    Attributes
    ----------
    nnz : int
        The number of stored entries, over all ranks.
    operator
        Internal. The storage and the products.

    Examples
    --------
    >>> import parcg
    >>> A = parcg.Matrix.from_global([[2, -1], [-1, 2]])
    >>> A
    <Matrix 2×2, 4 entries, float64>
    >>> A.rows.norm(A @ A.columns.scatter([2, 1]))
    3.0
    """

    operator: ParMatrix
    nnz: int
    _plan: TripletPlan | None = None

    def __init__(self) -> None:
        raise TypeError("make a Matrix with Matrix.from_local, from_global, from_triplets or from_petsc")

    @classmethod
    def from_local(
        cls, rows: SparseOrDense, block_size: int = 1, *, comm: MPI.Intracomm | None = None
    ) -> "Matrix":
        """Make a matrix from each rank's own rows.

        Parameters
        ----------
        rows : sparse matrix or array_like
            This rank's contiguous rows, which may be none, with global column indices.
        block_size : int
            The number of unknowns per node. Each rank's number of rows is a multiple of it.
        comm : MPI.Intracomm, optional
            The default is COMM_WORLD.

        Returns
        -------
        Matrix
            The ranks' rows, stacked in rank order.

        Raises
        ------
        InputError
            If an entry is not finite, the ranks' widths differ, or the rows are not whole blocks.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> layout = parcg.Layout.even(4)
        >>> parcg.Matrix.from_local(np.eye(4)[layout.start : layout.stop])
        <Matrix 4×4, 4 entries, float64>
        """
        mpi = Communicator.of(comm)
        with mpi.errors_deferred():
            local = as_rows(rows, "rows")
            block_size = whole_number(block_size, "block_size", 1)
            if local.shape[0] % block_size:
                raise InputError(f"{local.shape[0]} rows are not a whole number of blocks of {block_size}")
        mpi.require_same(block_size=block_size)
        widths = mpi.ends(local.shape[1])
        if widths[0] != widths[1]:
            raise InputError(
                f"the ranks disagree on the number of columns, from {min(widths)} to {max(widths)}: each "
                "rank's rows must be as wide as the whole matrix, with global column numbers"
            )
        return from_rows(local, Layout.of_count(local.shape[0], comm), block_size)

    @classmethod
    def from_global(
        cls,
        matrix: SparseOrDense | None,
        root: int = 0,
        *,
        block_size: int = 1,
        comm: MPI.Intracomm | None = None,
    ) -> "Matrix":
        """Distribute a matrix that one rank holds.

        Parameters
        ----------
        matrix : sparse matrix, array_like or None
            The whole matrix. It is read only on `root`.
        root : int
            The rank that holds it.
        block_size : int
            The number of unknowns per node. Each rank's number of rows is a multiple of it.
        comm : MPI.Intracomm, optional
            The default is COMM_WORLD.

        Returns
        -------
        Matrix
            With its rows split evenly.

        Raises
        ------
        InputError
            If an entry is not finite, the rows are not whole blocks, or there is no such rank.

        Examples
        --------
        >>> import parcg, scipy.sparse
        >>> parcg.Matrix.from_global(scipy.sparse.identity(4))
        <Matrix 4×4, 4 entries, float64>
        """
        mpi = Communicator.of(comm)
        root = mpi.checked_root(root)
        with mpi.together():
            whole = as_rows(matrix if mpi.rank == root else np.empty((0, 0)), "matrix")
            Rows.of(whole, 0, 0)  # validates the row pointers before `move_rows` relies on them
        height, width = mpi.broadcast(whole.shape, root)
        rows = Layout.even(height, block_size=block_size, comm=comm)
        return from_rows(move_rows(rows, width, whole, 0), rows, block_size)

    @classmethod
    def from_triplets(
        cls,
        i: ArrayLike,
        j: ArrayLike,
        values: ArrayLike,
        shape: tuple[int, int],
        *,
        layout: Layout | None = None,
        block_size: int = 1,
        comm: MPI.Intracomm | None = None,
    ) -> "Matrix":
        """Assemble a matrix from entries in coordinate form. Any rank may give any entry.

        The matrix remembers where each triplet has gone, in 4 bytes, so that `update` can take new values.

        Parameters
        ----------
        i, j : array_like of int
            Global row and column indices.
        values : array_like
            What is added to A[i, j]. Duplicates add up, within a rank and across the ranks.
        shape : tuple of int
            The global numbers of rows and columns.
        layout : Layout, optional
            The division of the rows, such as a mesh's own. By default they are split evenly.
        block_size : int
            The number of unknowns per node. Each rank's number of rows is a multiple of it.
        comm : MPI.Intracomm, optional
            The default is that of `layout`, or else COMM_WORLD.

        Returns
        -------
        Matrix
            The sum of all ranks' triplets.

        Raises
        ------
        InputError
            If an index is out of range, a value is not finite, the lengths differ, or `layout` does not fit.

        Examples
        --------
        >>> import parcg
        >>> parcg.Matrix.from_triplets([0, 0, 1], [0, 0, 1], [1.0, 1.0, 2.0], (2, 2))
        <Matrix 2×2, 2 entries, float64>
        """
        mpi = Communicator.of(layout.comm if isinstance(layout, Layout) and comm is None else comm)
        with mpi.together():
            shape, block_size = checked_shape(shape), whole_number(block_size, "block_size", 1)
            triplets = checked_triplets(i, j, values, shape)
            if layout is not None:
                require_fit(layout, mpi, shape[0], block_size)
        mpi.require_same(
            shape=shape, block_size=block_size, layout=layout and zlib.crc32(layout.offsets.data)
        )
        rows = layout or Layout.even(shape[0], block_size=block_size, comm=comm)
        local = assemble(rows, shape[1], *triplets)
        plan = TripletPlan(rows, local, *triplets[:2])
        matrix = from_rows(local, rows, block_size)
        matrix._plan = plan  # noqa: SLF001
        return matrix

    @classmethod
    def from_petsc(cls, mat: "PETSc.Mat", *, comm: MPI.Intracomm | None = None) -> "Matrix":
        """Copy a PETSc matrix.

        Parameters
        ----------
        mat : petsc4py.PETSc.Mat
            An assembled matrix.
        comm : MPI.Intracomm, optional
            The default is the communicator of `mat`.

        Returns
        -------
        Matrix
            With the same row distribution, block size and near null space, and with a nest's fields.

        Raises
        ------
        InputError
            If `mat` is not an assembled `Mat` whose entries can be read.
        ImportError
            If petsc4py is not installed.

        Examples
        --------
        >>> import parcg
        >>> mat = parcg.gallery.poisson2d(4).to_petsc()
        >>> parcg.Matrix.from_petsc(mat).shape
        (16, 16)
        """
        from parcg.petsc.convert import from_petsc

        return from_petsc(mat, comm)

    @property
    def block_size(self) -> int:
        """The number of consecutive unknowns that belong to one node."""
        return self.operator.block_size

    @property
    def near_nullspace(self) -> ArrayLike | None:
        """This rank's entries of AMG's near null space, as a list or as columns, or None. It may be set."""
        return self.operator.near_nullspace

    @near_nullspace.setter
    def near_nullspace(self, modes: ArrayLike | None) -> None:
        self.operator.near_nullspace = modes

    @property
    def coordinates(self) -> ArrayLike | None:
        """The coordinates of this rank's nodes, or None. If set, they give AMG the rigid-body modes."""
        return self.operator.coordinates

    @coordinates.setter
    def coordinates(self, points: ArrayLike | None) -> None:
        self.operator.coordinates = points

    @property
    def fields(self) -> ArrayLike | None:
        """The physical field of each local row of a square matrix, as a whole number from 0, or None.

        For instance, 0 marks the velocities and 1 the pressures. There may be up to 64 fields. Set it on
        every rank that has rows. Setting it is not collective: the solver checks it.
        """
        return self.operator.fields

    @fields.setter
    def fields(self, numbers: ArrayLike | None) -> None:
        self.operator.fields = numbers

    def to_local(self) -> sp.csr_array:
        """Copy this rank's rows.

        Returns
        -------
        scipy.sparse.csr_array
            The rows, with global column indices.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> A = parcg.gallery.poisson2d(8)
        >>> A.to_local().shape == (A.rows.count, 64)
        True
        """
        return self.operator.local_matrix()

    def to_petsc(self) -> "PETSc.Mat":
        """Copy the matrix to PETSc.

        Returns
        -------
        petsc4py.PETSc.Mat
            In the AIJ format, with the same row distribution, block size and near null space.

        Raises
        ------
        InputError
            If this PETSc's scalars or indices cannot hold the matrix.
        ImportError
            If petsc4py is not installed.

        Examples
        --------
        >>> import parcg
        >>> parcg.gallery.poisson2d(4).to_petsc().getSize()
        (16, 16)
        """
        from parcg.petsc.convert import to_petsc

        return to_petsc(self)

    def update(self, rows: SparseOrDense) -> None:
        """Replace the values, and keep the sparsity pattern.

        A `Solver` uses the new values at once, but keeps its old preconditioner until `refresh()`. The first
        update builds an index map of about 8 bytes per entry, which makes later updates faster.

        Parameters
        ----------
        rows : sparse matrix or array_like
            This rank's rows, with global column indices. An entry that is left out becomes zero. For a
            matrix from triplets, it may instead be a 1-D array of new values, in the order of this rank's
            triplets.

        Raises
        ------
        InputError
            If the shape differs, or an entry is outside the pattern or not finite.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> A = parcg.gallery.poisson2d(8)
        >>> A.update(2 * A.to_local())
        >>> bool(np.all(A.diagonal() == 8))
        True
        """
        is_flat = False
        with self.rows.mpi.errors_deferred():
            given: Any = rows if sp.issparse(rows) else as_array(rows, "rows")
            is_flat = self._plan is not None and given.ndim == 1
        if self.rows.mpi.any(is_flat) and self._plan is not None:
            self.operator = self.operator.with_rows(self._plan.rows(given), keeps_pattern=True)
            return
        with self.rows.mpi.together():
            local = as_rows(given, "rows")
            shape = (self.rows.count, self.columns.size)
            if local.shape != shape:
                raise InputError(f"the new rows have the shape {local.shape}, and the matrix's have {shape}")
        self.operator = self.operator.with_rows(_in_common_type(local, self.rows), keeps_pattern=True)

    def __add__(self, other: "Matrix") -> "Matrix":
        return (
            wrapped(combination(1, self.operator, 1, other.operator))
            if isinstance(other, Matrix)
            else NotImplemented
        )

    def __sub__(self, other: "Matrix") -> "Matrix":
        return (
            wrapped(combination(1, self.operator, -1, other.operator))
            if isinstance(other, Matrix)
            else NotImplemented
        )

    def __mul__(self, factor: complex) -> "Matrix":
        return wrapped(combination(factor, self.operator)) if isinstance(factor, Number) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "Matrix":
        return self * (1 / divisor)

    def __neg__(self) -> "Matrix":
        return self * -1

    def __repr__(self) -> str:
        return f"<Matrix {self.shape[0]}×{self.shape[1]}, {self.nnz} entries, {self.dtype}>"


def from_rows(
    local: sp.csr_array, rows: Layout, block_size: int = 1, columns: Layout | None = None
) -> Matrix:
    """Make a `Matrix` from rows that are already on the ranks that own them. Collective."""
    if local.shape[1] == rows.size:
        columns = rows
    local = _in_common_type(local, rows)
    operator = ParMatrix(local, rows, columns or Layout.even(local.shape[1], comm=rows.comm))
    operator.block_size = int(block_size)
    return wrapped(operator)


def wrapped(operator: Any) -> Matrix:
    """The public `Matrix` around a `ParMatrix`."""
    matrix = object.__new__(Matrix)
    matrix.operator = operator
    matrix.nnz = operator.summary.entries
    return matrix


def _in_common_type(local: sp.csr_array, rows: Layout) -> sp.csr_array:
    """Make `local` complex if any rank's rows are. Collective."""
    local.data = local.data.astype(rows.common_type(local.data), copy=False)
    return local
