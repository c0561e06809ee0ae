"""Matrix-free operators."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from parcg.arrays import Vector, working_type
from parcg.errors import InputError
from parcg.matrix.linear_map import LinearMap, ParOperator
from parcg.matrix.summary import summarise
from parcg.matrix.user_code import UserFunction
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI


class Operator(LinearMap):
    """A matrix-free linear operator, like PETSc's shell matrix.

    Parameters
    ----------
    apply : callable
        From this rank's entries of x to its entries of Ax. It is called on all ranks at once, and does its
        own communication, for instance with a `Halo`.
    rows : Layout or int
        The layout of Ax, or this rank's number of rows.
    columns : Layout or int, optional
        The same for x. The default is `rows`.
    adjoint : callable, optional
        Like `apply`, for Aᴴy. "bicg", "cgls" and `A.H` need it.
    diagonal : array_like, optional
        This rank's entries of the diagonal, which the Jacobi preconditioner needs.
    dtype : data-type
        Real or complex. A real operator gets the two parts of a complex vector in turn.
    comm : MPI.Intracomm, optional
        The default is that of `rows`, or COMM_WORLD if that is a number.

    Raises
    ------
    InputError
        If a function is not callable, the communicators differ, or `diagonal` does not fit.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> layout = parcg.Layout.even(4)
    >>> A = parcg.Operator(lambda x: 2 * x, layout)
    >>> round(layout.norm(parcg.solve(A, np.ones(layout.count)).x), 6)
    1.0
    """

    def __init__(
        self,
        apply: Callable[[Vector], ArrayLike],
        rows: Layout | int,
        columns: Layout | int | None = None,
        *,
        adjoint: Callable[[Vector], ArrayLike] | None = None,
        diagonal: ArrayLike | None = None,
        dtype: DTypeLike = np.float64,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        if not isinstance(rows, Layout):
            rows = Layout(rows, comm=comm)
        if not isinstance(columns, Layout):
            columns = rows if columns is None else Layout(columns, comm=rows.comm)
        mpi = rows.mpi
        with mpi.together():
            if not callable(apply) or not (adjoint is None or callable(adjoint)):
                raise InputError("apply and adjoint must be functions from vector to vector")
            if columns.mpi is not mpi or (comm is not None and comm != rows.comm):
                raise InputError("rows, columns and comm must have one communicator")
            type_probe = np.empty(0, working_type(dtype, "dtype"))
        mpi.require_same(has_adjoint=adjoint is not None, has_diagonal=diagonal is not None)
        if diagonal is not None:
            diagonal = rows.checked_vector(diagonal, "diagonal", finite=True).copy()
            type_probe = type_probe + diagonal[:0]
        self.operator = _ShellOperator(apply, adjoint, rows, columns, rows.common_type(type_probe))
        if diagonal is not None:
            self.operator.diagonal, self.operator.summary = diagonal, summarise(mpi, diagonal)

    def __repr__(self) -> str:
        return f"<Operator {self.shape[0]}×{self.shape[1]}, {self.dtype}>"


class _ShellOperator(ParOperator):
    def __init__(self, apply: Any, adjoint: Any, rows: Layout, columns: Layout, dtype: np.dtype) -> None:
        self.rows = rows
        self.columns = columns
        self.dtype = dtype
        self.has_adjoint = adjoint is not None
        self._apply = UserFunction(apply, "the operator", dtype, rows.mpi)
        self._adjoint = UserFunction(adjoint, "the operator's adjoint", dtype, rows.mpi)

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        self._apply(x, y)

    def multiply_adjoint(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        self._adjoint(x, y)
