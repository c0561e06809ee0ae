"""A block of right-hand sides as one system, whose vectors have the dtype `COLUMNS`."""

from time import perf_counter
from typing import Any

import numpy as np

from parcg.arrays import COLUMNS, WIDTH, Vector, as_table, zeros
from parcg.matrix.linear_map import ParOperator
from parcg.methods.preconditioner import Preconditioner
from parcg.methods.system import Iterate, System


class ColumnSystem(System):
    """The operations of CG, for A and M in their forms `for_columns`. Its scalars are arrays."""

    def advance(self, x: Iterate, p: Vector, z: Vector, beta: Any) -> Any:
        started, (values, length) = self._working_clock(), x.hand_over()
        pAp = self.mpi.sum_array(np.array(self.A.advance(values, p, z, one_each(length), one_each(beta))))
        self.product_seconds += self._working_clock() - started
        return pAp

    def correct(self, r: Vector, alpha: Any, z: Vector) -> Any:
        started = perf_counter()
        sums = np.array(self.M.correct(r, one_each(alpha), z))
        self.preconditioner_seconds += perf_counter() - started
        return self.mpi.sum_array(sums)


def one_each(numbers: Any) -> Any:
    """One number, or one for each column, as the kernels take them."""
    return tuple(np.full(WIDTH, numbers, float).tolist())


def block_of(table: Vector) -> Vector:
    """A copy of up to `WIDTH` columns, padded with zeros."""
    block = zeros(len(table), COLUMNS)
    as_table(block)[:, : table.shape[1]] = table
    return block


def applied_to_columns(M: Preconditioner, wide: Preconditioner | None, table: Vector) -> Vector:
    """M⁻¹ times each column. `wide` is M's form `for_columns`, if it has one. Collective."""
    result = np.empty_like(table, order="C")
    if M.is_exact and M.dtype == table.dtype:
        M.apply(np.ascontiguousarray(table), result)
    elif wide is not None and table.dtype.kind == "f":
        z = zeros(len(table), COLUMNS)
        for first in range(0, table.shape[1], WIDTH):
            columns = slice(first, first + WIDTH)
            z.fill(0.0)
            wide.correct(block_of(table[:, columns]), one_each(0.0), z)
            result[:, columns] = as_table(z)[:, : table[:, columns].shape[1]]
    else:
        typed, z = M.for_type(table.dtype), np.empty(len(table), table.dtype)
        for r, column in zip(table.T, result.T, strict=True):
            typed.apply(r.copy(), z)
            column[:] = z
    return result


def wide_form(M: Preconditioner, A: ParOperator) -> Preconditioner | None:
    """`M.for_columns(A)` if all ranks have one, made only the first time. Collective."""
    if "_wide" not in vars(M):
        wide = None
        with A.rows.mpi.errors_deferred():
            wide = M.for_columns(A) if A.dtype.kind == "f" else None
        vars(M)["_wide"] = None if A.rows.mpi.any(wide is None) else wide
    return vars(M)["_wide"]
