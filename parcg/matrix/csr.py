"""CSR matrices in the form that the kernels take."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector, index_type
from parcg.kernels.formats import patterns


class Csr(NamedTuple):
    """CSR arrays with unsigned indices. `matrix[:]` is the plain tuple that a kernel takes."""

    indptr: Indices
    indices: Indices
    values: Vector

    @classmethod
    def empty(cls, rows: int, width: int, entries: int, dtype: np.dtype) -> "Csr":
        """Arrays with capacity for `entries`, for a kernel to fill."""
        indptr = np.zeros(rows + 1, index_type(entries))
        return cls(indptr, np.empty(entries, index_type(width)), np.empty(entries, dtype))

    @classmethod
    def of(cls, matrix: sp.csr_array) -> "Csr":
        """The arrays of a SciPy matrix, shared where the types allow."""
        indptr = _as_unsigned(matrix.indptr, matrix.nnz)
        indices = _as_unsigned(matrix.indices, matrix.shape[1])
        return cls(indptr, indices, matrix.data)

    def trimmed(self) -> "Csr":
        """A view without the unused capacity."""
        return Csr(self.indptr, self.indices[: self.indptr[-1]], self.values[: self.indptr[-1]])

    def scipy(self, width: int) -> sp.csr_array:
        """A SciPy matrix that may share these arrays."""
        fits_int32 = (
            max(width, len(self.indices)) < 2**31 and self.indptr.itemsize == self.indices.itemsize == 4
        )
        indices, indptr = (a.view(np.int32) if fits_int32 else a.astype(np.int64) for a in self[1::-1])
        return sp.csr_array((self.values, indices, indptr), shape=(len(indptr) - 1, width))

    def row_numbers(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr).astype(np.int64))

    def select(self, keep: Vector) -> "Csr":
        """A matrix of only those entries for which the mask `keep` is true."""
        if keep.all():
            return self
        dropped_before = np.searchsorted(np.flatnonzero(~keep), self.indptr.astype(np.int64))
        indptr = self.indptr - dropped_before.astype(self.indptr.dtype)
        return Csr(indptr, self.indices[keep], self.values[keep])


def transposed_pattern(indptr: Indices, indices: Indices, width: int) -> Csr:
    """The first `width` columns of a pattern, as rows. Each value is the entry's position in `indices`."""
    result = Csr.empty(width, len(indptr), len(indices), index_type(len(indices)))
    patterns.transpose(indptr, indices, result[:])
    return result.trimmed()


def _as_unsigned(indices: Indices, count: int) -> Indices:
    unsigned = np.dtype(index_type(count))
    return indices.view(unsigned) if indices.itemsize == unsigned.itemsize else indices.astype(unsigned)


def from_entries(i: Indices, j: Indices, values: Vector, shape: tuple[int, int]) -> sp.csr_array:
    """CSR from triplets: the indices are sorted, duplicates are summed and explicit zeros are kept."""
    return sp.coo_array((values, (i, j)), shape=shape).tocsr()
