"""SciPy's and NumPy's matrices, as problems of this rank alone."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.intake import as_rows
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.matrix import Matrix
from parcg.matrix.operator import Operator
from parcg.parallel.mpi import MPI


class SciPyLike(Protocol):
    """A SciPy matrix, an array or a `LinearOperator`."""

    @property
    def shape(self) -> tuple[int, ...]: ...


MatrixLike = LinearMap | SciPyLike | Sequence[Sequence[complex]]


def has_entries(given: Any) -> bool:
    return sp.issparse(given) or isinstance(given, np.ndarray | list | tuple)


def is_linear_operator(given: Any) -> bool:
    return hasattr(given, "matvec") and hasattr(given, "shape")


def adjoint_of(operator: Any, otherwise: Callable[[Vector], Any]) -> Callable[[Vector], Any]:
    """A `LinearOperator` tells that it has no adjoint only when that is called."""

    def adjoint(y: Vector) -> Any:
        try:
            return getattr(operator, "rmatvec", otherwise)(y)
        except NotImplementedError:
            return otherwise(y)

    return adjoint


def as_linear_map(A: Any) -> LinearMap:
    if isinstance(A, LinearMap):
        return A
    if has_entries(A):
        square_blocks = len(set(blocks := getattr(A, "blocksize", (1, 1)))) == 1
        return Matrix.from_local(as_rows(A, "A"), blocks[0] if square_blocks else 1, comm=MPI.COMM_SELF)
    if is_linear_operator(A):
        (height, width), dtype = A.shape, getattr(A, "dtype", None) or np.float64
        adjoint = adjoint_of(A, _refuse_adjoint)
        return Operator(A.matvec, height, width, adjoint=adjoint, dtype=dtype, comm=MPI.COMM_SELF)
    raise InputError(
        "A must be a parcg.Matrix, a parcg.Operator, a SciPy matrix, an array or a LinearOperator, "
        f"not {type(A).__name__}"
    )


def _refuse_adjoint(y: Vector) -> None:
    raise InputError("this method needs the adjoint: give one as LinearOperator(..., rmatvec=...)")
