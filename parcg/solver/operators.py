"""A solver's M⁻¹ and A⁻¹ as operators, for SciPy's solvers and for parcg's own."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from parcg.arrays import Vector
from parcg.auto.policy import Policy
from parcg.matrix.operator import Operator
from parcg.methods.columns import applied_to_columns, wide_form
from parcg.parallel.layout import Layout
from parcg.solver.problem import Problem
from parcg.solver.together import FEWEST

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Function = Callable[[Any], Vector]


class _TakingColumns(Operator):
    """Its function gets all the columns of a product at once."""

    def __init__(
        self, apply: Function, adjoint: Function, rows: Layout, columns: Layout, dtype: np.dtype
    ) -> None:
        super().__init__(apply, rows, columns, adjoint=adjoint, dtype=dtype)
        self._apply = apply

    def __matmul__(self, x: Any) -> Vector:
        return self._apply(x)


def as_operator(
    apply: Function, adjoint: Function, rows: Layout, columns: Layout, dtype: np.dtype
) -> "LinearOperator | Operator":
    """SciPy's on one rank, and parcg's on several. Collective."""
    if rows.mpi.size > 1:
        return _TakingColumns(apply, adjoint, rows, columns, dtype)
    from scipy.sparse.linalg import LinearOperator  # slow to import

    shape = rows.size, columns.size
    return LinearOperator(shape, apply, adjoint, _keeping_shape(apply), dtype, _keeping_shape(adjoint))


def _keeping_shape(apply: Function) -> Function:
    return lambda table: apply(table).reshape(-1, table.shape[1])


def preconditioned(problem: Problem, policy: Policy, r: Vector, adjoint: bool) -> Vector:
    """M⁻¹r or M⁻ᴴr in the working numbering, with any null space taken out before and after. Collective."""
    nullspace, stage = problem.nullspace, policy.stage
    r = r.astype(np.result_type(r, problem.A.dtype, *([nullspace.dtype] if nullspace else [])))
    if r.ndim == 2:
        is_apart = nullspace or policy.is_stale or stage.M.runs_users_code or r.shape[1] < FEWEST
        if is_apart or (adjoint and not stage.kind.is_hermitian):
            return np.column_stack([preconditioned(problem, policy, v.copy(), adjoint) for v in r.T])
        return applied_to_columns(stage.M, wide_form(stage.M, problem.A), r)
    z = np.empty_like(r)
    M = stage.M.for_type(r.dtype)
    if nullspace:
        nullspace.project(r)
    (M.apply_adjoint if adjoint and not stage.kind.is_hermitian else M.apply)(r, z)
    problem.A.rows.mpi.sums()  # if the user's function failed on any rank, raises its error on all
    if nullspace:
        nullspace.project(z)
    return z
