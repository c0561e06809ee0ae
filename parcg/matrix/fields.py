"""The physical field of each row, as the user gave it in `Matrix.fields`."""

import numpy as np

from parcg.arrays import Indices, Vector, as_vector
from parcg.errors import InputError
from parcg.matrix.linear_map import ParOperator

MAX_FIELDS = 64
_MAX_NUMBER = 2**53  # from here on, different integers can round to the same float64


def given_fields(A: ParOperator) -> Indices | None:
    """The checked field of each local row, or None if no rank has set `A.fields`. Collective.

    The fields keep their order, and are renumbered 0 … count − 1 without gaps.
    """
    mpi = A.rows.mpi
    if not mpi.any(A.fields is not None):
        return None
    with mpi.together():
        numbers = _checked_numbers(A)
    in_use = mpi.union(np.unique(numbers)[: MAX_FIELDS + 1])
    if len(in_use) > MAX_FIELDS:
        raise InputError(
            f"fields has more than {MAX_FIELDS} different numbers: give each row the number of its "
            "physical field, such as 0 for velocity and 1 for pressure"
        )
    return np.searchsorted(in_use, numbers)


def known_fields(A: ParOperator) -> tuple[Indices, int]:
    """The given fields, or else each row's place in its node, and how many there are. Collective."""
    if (fields := given_fields(A)) is None:
        count = getattr(A, "block_size", 1)
        return np.arange(A.rows.count) % count, count
    return fields, A.rows.mpi.max(int(fields.max(initial=0))) + 1


def constrained_fields(A: ParOperator, fields: Indices, count: int) -> Vector:
    """A mask of the fields that have zeros on the diagonal, or entries in those columns. Collective."""
    if A.diagonal is None or A.has_full_diagonal():
        return np.zeros(count, bool)
    is_zero = A.diagonal == 0
    rows = is_zero | (A.multiply_magnitudes(is_zero.astype(float)) > 0)
    return A.rows.mpi.sum_array(np.bincount(fields[rows], minlength=count)) > 0


def _checked_numbers(A: ParOperator) -> Indices:
    """This rank's field numbers, as integers. Local."""
    if A.rows.size != A.columns.size:
        raise InputError(f"fields need a square matrix, and this one is {A.rows.size}×{A.columns.size}")
    if A.fields is None:
        if A.rows.count:
            raise InputError("fields are set on some ranks only: set them on every rank that has rows")
        return np.empty(0, np.int64)
    given = as_vector(A.fields, A.rows.count, "fields")  # a file may hold them as real or complex values
    is_valid = (given == np.floor(given.real)) & (given.real >= 0) & (given.real < _MAX_NUMBER)
    if not is_valid.all():
        row = int(np.argmin(is_valid))
        raise InputError(
            f"fields[{A.rows.start + row}] is {given[row]}; every entry must be a whole number "
            "from 0 to 2⁵³ − 1"
        )
    return given.real.astype(np.int64)
