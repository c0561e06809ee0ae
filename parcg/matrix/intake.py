"""Validate a rank's rows and convert them to canonical CSR, without changing the caller's arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Arrays, Vector, as_array, working_type
from parcg.errors import InputError
from parcg.kernels.formats import intake
from parcg.matrix.csr import Csr
from parcg.matrix.value_map import read_only


def as_rows(matrix: Any, name: str) -> sp.csr_array:
    """Any sparse or dense matrix as CSR in float64 or complex128. It may share the input's memory."""
    if not sp.issparse(matrix):
        matrix = as_array(matrix, name)
    if matrix.ndim != 2:
        raise InputError(f"{name} must have two dimensions, not the shape {matrix.shape}")
    dtype = working_type(matrix.dtype, name)
    try:
        if getattr(matrix, "format", None) == "coo":  # convert first: a narrow type could overflow in sums
            matrix = sp.coo_array((matrix.data.astype(dtype), (matrix.row, matrix.col)), shape=matrix.shape)
        rows = sp.csr_array(matrix)
    except ValueError as error:
        raise InputError(f"{name} is not a valid sparse matrix: {error}") from error
    rows.data = rows.data.astype(dtype, copy=False)
    return rows


@dataclass
class Rows:
    """A rank's rows in CSR, sorted and without duplicates. The rank owns the columns first … stop − 1."""

    arrays: Arrays
    first: int
    stop: int
    outside: int
    """The number of entries in other ranks' columns."""
    checksum: int
    """A hash of the sparsity pattern."""

    @classmethod
    def of(cls, matrix: sp.csr_array, first: int, stop: int) -> "Rows":
        arrays = tuple(read_only(a) for a in (matrix.indptr, matrix.indices, matrix.data))
        state, outside, checksum = intake.survey(*arrays[:2], matrix.shape[1], first, stop)
        if state == intake.MALFORMED:
            raise InputError(
                f"the rows have a column number outside 0 … {matrix.shape[1] - 1}, or indptr is invalid"
            )
        if state == intake.UNSORTED:
            canonical = sp.csr_array(tuple(a.copy() for a in arrays[::-1]), shape=matrix.shape)
            canonical.sum_duplicates()
            return cls.of(canonical, first, stop)
        return cls((arrays[0], arrays[1], arrays[2]), first, stop, outside, checksum)

    @property
    def count(self) -> int:
        return len(self.arrays[0]) - 1

    @property
    def entries(self) -> int:
        return int(self.arrays[0][-1])

    @property
    def dtype(self) -> np.dtype:
        return self.arrays[2].dtype

    def with_values(self, values: Vector) -> "Rows":
        return replace(self, arrays=(self.arrays[0], self.arrays[1], read_only(values)))

    def checked_least(self, first_row: int) -> float:
        """The least magnitude of a nonzero real or imaginary part. Refuses an entry that is not finite."""
        indptr, indices, values = self.arrays
        least, largest = np.array(intake.extreme_bits(values.view(np.uint64)), np.uint64).view(float)
        if not np.isfinite(largest):
            k = int(np.argmin(np.isfinite(values)))
            i = first_row + int(np.searchsorted(indptr, k, side="right")) - 1
            raise InputError(f"A[{i}, {indices[k]}] is {values[k]}; every entry must be finite")
        return least if largest else np.inf

    def inside(self) -> Csr:
        """The diagonal block: the entries in this rank's columns, with local column numbers."""
        block = Csr.empty(self.count, self.stop - self.first, self.entries - self.outside, self.dtype)
        intake.take_inside(self.arrays, self.first, self.stop, block[:])
        return block

    def outside_entries(self) -> Arrays:
        """The entries in other ranks' columns, as local rows, global columns and values."""
        i, j = np.empty((2, self.outside), np.int64)
        values = np.empty(self.outside, self.dtype)
        intake.take_outside(self.arrays, self.first, self.stop, (i, j, values))
        return i, j, values
