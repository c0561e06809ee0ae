"""Copy some of the rows and columns of a CSR matrix."""

from numba import uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, kernel


@kernel
def take_submatrix(given: Arrays, rows: Indices, factors: Vector, numbers: Indices, out: Arrays) -> None:
    """Copy the nonzeros of `rows`, each times its factor. Column j becomes numbers[j], or goes if that is −1.

    Each new row is sorted by insertion, since the given one is nearly in order.
    """
    (indptr, indices, values), (new_indptr, new_indices, new_values) = given, out
    count = ZERO
    for m in range(uint64(len(rows))):
        i, first = uint64(rows[m]), count
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            number = numbers[indices[k]]
            if number < 0 or values[k] == 0:
                continue
            at = count
            while at > first and new_indices[at - ONE] > number:
                new_indices[at], new_values[at] = new_indices[at - ONE], new_values[at - ONE]
                at -= ONE
            new_indices[at], new_values[at] = number, factors[m] * values[k]
            count += ONE
        new_indptr[m + ONE] = count
