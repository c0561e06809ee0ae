"""Wrap SciPy and NumPy matrices as serial problems, on COMM_SELF."""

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
    """The operator's `rmatvec`, or else `otherwise`. A missing one shows only when it is called."""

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
        block_height, block_width = getattr(A, "blocksize", (1, 1))
        block_size = block_height if block_height == block_width else 1
        return Matrix.from_local(as_rows(A, "A"), block_size, comm=MPI.COMM_SELF)
    if is_linear_operator(A):
        height, width = A.shape
        dtype = getattr(A, "dtype", None) or np.float64
        adjoint = adjoint_of(A, _refuse_adjoint)
        return Operator(A.matvec, height, width, adjoint=adjoint, dtype=dtype, comm=MPI.COMM_SELF)
    raise InputError(
        "A must be a parcg.Matrix, a parcg.Operator, a SciPy matrix, an array or a LinearOperator, "
        f"not {type(A).__name__}"
    )


def _refuse_adjoint(y: Vector) -> None:
    raise InputError("this method needs the adjoint: give one as LinearOperator(..., rmatvec=...)")
