"""A solver's M⁻¹ and A⁻¹ as operators, for SciPy's solvers and for parcg's own."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from parcg.arrays import Vector
from parcg.auto.stage import Stage
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.operator import Operator
from parcg.parallel.layout import Layout
from parcg.solver.problem import Problem

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Function = Callable[[Any], Vector]


def as_operator(
    apply: Function, adjoint: Function, rows: Layout, columns: Layout, dtype: np.dtype
) -> "LinearOperator | Operator":
    """SciPy's on one rank, and parcg's on several. Collective."""
    if rows.mpi.size > 1:
        return Operator(apply, rows, columns, adjoint=adjoint, dtype=dtype)
    from scipy.sparse.linalg import LinearOperator  # slow to import

    return LinearOperator((rows.size, columns.size), matvec=apply, rmatvec=adjoint, dtype=dtype)


def preconditioned(problem: Problem, stage: Stage, r: Vector, adjoint: bool) -> Vector:
    """M⁻¹r or M⁻ᴴr in the working numbering, with any null space taken out before and after. Collective."""
    if adjoint and stage.kind in (ProblemKind.GENERAL, ProblemKind.STATIONARY):
        raise InputError(f'the preconditioner of {stage.method} has no adjoint: use method="bicg"')
    nullspace = problem.nullspace
    r = r.astype(np.result_type(r, problem.A.dtype, *([nullspace.dtype] if nullspace else [])))
    z = np.empty_like(r)
    M = stage.M.for_type(r.dtype)
    if nullspace:
        nullspace.project(r)
    (M.apply_adjoint if adjoint and not stage.kind.is_hermitian else M.apply)(r, z)
    problem.A.rows.mpi.sums()  # if the user's function failed on any rank, raises its error on all
    if nullspace:
        nullspace.project(z)
    return z
