"""Parts of a distributed matrix. Each rank keeps its own rows, so only masks and numbers are communicated."""

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.csr import from_entries
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.layout import Layout


def submatrix(A: ParMatrix, rows: Vector, columns: Vector) -> ParMatrix:
    """The rows and columns that two masks select, in their order, like PETSc's MatCreateSubMatrix.

    The masks are boolean, and cover this rank's part of `A.rows` and of `A.columns`. Collective.
    """
    new_rows = Layout(int(rows.sum()), comm=A.rows.comm)
    new_columns = Layout(int(columns.sum()), comm=A.rows.comm)
    numbers = A.halo.extended(np.where(columns, new_columns.start + np.cumsum(columns) - 1, -1))
    with A.rows.mpi.together():
        i, j, values = A.extended_entries()
        kept = rows[i] & (numbers[j] >= 0)
        i = (np.cumsum(rows) - 1)[i[kept]]
        local = from_entries(i, numbers[j[kept]], values[kept], (new_rows.count, new_columns.size))
    return ParMatrix(local, new_rows, new_columns)


def without_columns(A: ParMatrix, columns: Vector) -> ParMatrix:
    """A square matrix without its off-diagonal entries in the columns that a mask selects. Collective."""
    is_selected = A.halo.extended(columns)
    with A.rows.mpi.together():
        i, j, values = A.extended_entries()
        kept = (i == j) | ~is_selected[j]
        numbers = np.append(np.arange(A.rows.start, A.rows.stop), A.halo.ghosts)
        local = from_entries(i[kept], numbers[j[kept]], values[kept], (A.rows.count, A.rows.size))
    result = ParMatrix(local, A.rows, A.rows)
    for name in ("block_size", "near_nullspace", "coordinates", "given_numbers"):  # the unknowns are the same
        setattr(result, name, getattr(A, name))
    return result
