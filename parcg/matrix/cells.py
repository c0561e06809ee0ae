"""Matrices with one unknown of each field in each cell, as finite volumes give."""

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector, pointers
from parcg.matrix.fields import known_fields
from parcg.matrix.linear_map import ParOperator

_SINGULAR = 1e-12  # a cell is singular if the determinant of its equilibrated block is below this
_NEARLY_NULL = 0.05  # |Av| over |A|v is below this for a constant pressure v, even in a compressible fluid,
_STANDS_OUT = 0.1  # and below this share of the same ratio for any other field


def cells_of(A: ParOperator) -> Indices | None:
    """The local rows of each cell, or None unless most rows are in cells. Collective.

    A cell is consecutive rows of fields 0, 1, 2, … on one rank. A well's row is in none.
    """
    fields, count = known_fields(A)
    if count < 2:
        return None
    cells = np.flatnonzero(fields[: max(len(fields) - count + 1, 0)] == 0)[:, None] + np.arange(count)
    cells = cells[(fields[cells] == np.arange(count)).all(axis=1)]
    return cells if 2 * A.rows.mpi.total(cells.size) > A.rows.size else None


def pressure_of(A: ParOperator) -> tuple[Vector, bool]:
    """A mask of the field whose constant is nearest to a null vector, and whether it clearly is. Collective.

    Only differences of pressure drive a flow, while a saturation or a temperature is also stored.
    """
    fields, count = known_fields(A)
    sums = np.zeros((2, count))
    for k in range(count):
        constant = (fields == k).astype(float)
        A.multiply(constant.astype(A.dtype), left := np.empty(len(fields), A.dtype))
        terms = A.multiply_magnitudes(constant)
        sums[:, k] = (abs(left[terms > 0]) / terms[terms > 0]).sum(), np.count_nonzero(terms)
    total, rows = A.rows.mpi.sum_array(sums)
    shares = total / np.maximum(rows, 1)
    least, second = np.sort(shares)[:2]
    return fields == shares.argmin(), bool(least < min(_NEARLY_NULL, _STANDS_OUT * second))


def decoupling(rows: sp.csr_array, start: int, cells: Indices) -> sp.csr_array:
    """The inverse of the block diagonal, for a rank's rows from the global number `start` on. Local.

    A row that is in no cell, or in a singular one, is divided by its diagonal entry, unless that is zero.
    """
    n, m = rows.shape[0], cells.shape[1]
    blocks = np.zeros((len(cells), m, m), rows.dtype)
    if len(cells):
        blocks[:] = rows[cells.repeat(m), start + np.tile(cells, m).ravel()].reshape(blocks.shape)
    # The fields' units differ widely, so the pivots are chosen among rows and columns of one size.
    left = _inverses(abs(blocks).max(axis=2, keepdims=True, initial=0.0))
    blocks *= left
    right = _inverses(abs(blocks).max(axis=1, keepdims=True, initial=0.0))
    blocks *= right
    is_regular = abs(np.linalg.det(blocks)) > _SINGULAR
    inverses = np.linalg.inv(blocks[is_regular]) * (left * right)[is_regular].transpose(0, 2, 1)
    cells, lengths = cells[is_regular], np.ones(n, np.int64)
    lengths[cells] = m
    indptr = pointers(lengths)
    indices = np.repeat(np.arange(n), lengths)
    values = np.repeat(_inverses(rows.diagonal(start)) if n else np.empty(0, rows.dtype), lengths)
    places = indptr[cells][:, :, None] + np.arange(m)
    indices[places], values[places] = cells[:, None, :], inverses
    index = rows.indices.dtype
    return sp.csr_array((values, indices.astype(index), indptr.astype(index)), shape=(n, n))


def _inverses(values: Vector) -> Vector:
    return 1 / np.where(values == 0, 1.0, values)
