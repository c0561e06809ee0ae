"""Matrix-free operators."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parcg.arrays import Vector, working_type
from parcg.errors import InputError
from parcg.matrix.linear_map import LinearMap, ParOperator
from parcg.matrix.user_code import UserFunction
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI


class Operator(LinearMap):
    """A linear map that is known only by its products.

    `apply(x)` takes this rank's entries of x and returns its entries of Ax. It runs on all ranks at
    once, and does its own communication. `adjoint(y)` does the same for Aᴴy. `rows` and `columns` are
    layouts, or this rank's counts; `columns` defaults to `rows`. `diagonal`, this rank's entries of
    it, makes the Jacobi preconditioner possible.
    """

    def __init__(
        self,
        apply: Callable[[Vector], Any],
        rows: Layout | int,
        columns: Layout | int | None = None,
        *,
        adjoint: Callable[[Vector], Any] | None = None,
        diagonal: Any = None,
        dtype: Any = np.float64,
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
            sample = np.empty(0, working_type(dtype, "dtype"))
        mpi.require_same(has_adjoint=adjoint is not None, has_diagonal=diagonal is not None)
        if diagonal is not None:
            diagonal = rows.checked_vector(diagonal, "diagonal", finite=True).copy()
            sample = sample + diagonal[:0]
        self.operator = _ShellOperator(apply, adjoint, rows, columns, rows.common_type(sample))
        self.operator.diagonal = diagonal

    def __repr__(self) -> str:
        return f"<Operator {self.shape[0]}×{self.shape[1]}, {self.dtype}>"


class _ShellOperator(ParOperator):
    def __init__(self, apply: Any, adjoint: Any, rows: Layout, columns: Layout, dtype: np.dtype) -> None:
        self.rows, self.columns, self.dtype, self.has_adjoint = rows, columns, dtype, adjoint is not None
        self._apply = UserFunction(apply, "the operator", dtype, rows.mpi)
        self._adjoint = UserFunction(adjoint, "the operator's adjoint", dtype, rows.mpi)

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        self._apply(x, y)

    def multiply_adjoint(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        self._adjoint(x, y)
