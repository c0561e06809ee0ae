"""A preconditioner of the user's own: a function r → z, or a matrix or operator that is M⁻¹."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parcg.arrays import Vector, power_of_two
from parcg.errors import InputError
from parcg.matrix.linear_map import LinearMap, ParOperator
from parcg.matrix.serial import adjoint_of, is_linear_operator
from parcg.matrix.user_code import UserFunction
from parcg.methods.preconditioner import Preconditioner


class Functions(NamedTuple):
    """M⁻¹ and M⁻ᴴ. One that is given without an adjoint is assumed to be self-adjoint."""

    forward: Callable[[Vector], Any]
    backward: Callable[[Vector], Any]

    @classmethod
    def of(cls, given: Any) -> "Functions | None":
        """From a function, a matrix or an operator. Returns None for anything else."""
        if isinstance(given, type):
            return None
        if isinstance(given, Functions):
            return given
        if hasattr(given, "aspreconditioner"):  # a PyAMG hierarchy, or a Solver
            given = given.aspreconditioner()
        if isinstance(given, LinearMap):
            return cls(given.__matmul__, (given.H if given.operator.has_adjoint else given).__matmul__)
        if is_linear_operator(given):
            forward = partial(_product, given)
            return cls(*(partial(_in_precision_of, given, f) for f in (forward, adjoint_of(given, forward))))
        if len(getattr(given, "shape", ())) == 2 and hasattr(given, "dot"):
            from scipy.sparse.linalg import aslinearoperator  # slow to import

            operator = aslinearoperator(given)
            return cls(partial(_product, operator), operator.rmatvec)
        return cls(given, given) if callable(given) else None


def _in_precision_of(operator: Any, apply: Callable[[Vector], Any], r: Vector) -> Any:
    """apply(r), with r converted for an operator in single precision, which may refuse doubles."""
    if getattr(operator, "dtype", None) not in (np.float32, np.complex64):
        return apply(r)
    single = np.complex64 if "c" in (r.dtype.kind, np.dtype(operator.dtype).kind) else np.float32
    unit = power_of_two(abs(r).max(initial=0.0))  # keeps r within the range of float32
    return unit * np.asarray(apply((r / unit).astype(single)), np.result_type(single, np.float64))


def _product(operator: Any, r: Vector) -> Any:
    if operator.shape != (len(r), len(r)):
        raise InputError(
            f"the preconditioner has the shape {operator.shape}, and this rank has {len(r)} rows"
        )
    return operator.matvec(r)


class ShellPreconditioner(Preconditioner):
    runs_users_code = True

    """Calls the user's functions, as PETSc's PCSHELL does."""

    def __init__(self, functions: Functions, A: ParOperator) -> None:
        self._forward, self._backward = (
            UserFunction(function, "the preconditioner", A.dtype, A.rows.mpi) for function in functions
        )

    def apply(self, r: Vector, z: Vector) -> None:
        self._forward(r, z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self._backward(r, z)
