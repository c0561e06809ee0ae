"""PᴴAP for scalar entries, in the format of `block_rows`."""

from numba import int64, uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, kernel
from parcg.kernels.multigrid.block_rows import collect

Pattern = tuple[Indices, Indices]
_MET = 1e-200  # added to each sum, so that a zero always means that the column is not yet in the row


@kernel
def triple_product(
    R: Arrays,
    A: Arrays,
    P: Arrays,
    between: tuple[Indices, Vector],
    row: int,
    work: tuple[Indices, Vector],
    out: Arrays,
) -> int:
    """Like `block_rows.product`, for RAP. `between`, initially zero, accumulates one row of RA."""
    (indptr, indices, values), (marks, sums), (listed, RA) = out, work, between
    count = uint64(indptr[row])
    for i in range(uint64(row), uint64(len(R[0]) - 1)):
        if count + uint64(len(marks)) >= uint64(len(indices)):
            return int64(i)
        length = ZERO
        for k in range(uint64(R[0][i]), uint64(R[0][i + ONE])):
            middle, weight = uint64(R[1][k]), R[2][k]
            for e in range(uint64(A[0][middle]), uint64(A[0][middle + ONE])):
                j = listed[length] = A[1][e]  # always written, to avoid an unpredictable branch
                length += uint64(RA[j] == 0)
                RA[j] = RA[j] + weight * A[2][e] + _MET
        for k in range(length):
            middle = uint64(listed[k])
            weight, RA[middle] = RA[middle], 0.0
            for e in range(uint64(P[0][middle]), uint64(P[0][middle + ONE])):
                j = indices[count] = P[1][e]
                count += uint64(marks[j] != i + ONE)
                marks[j] = i + ONE
                sums[j] += weight * P[2][e]
        collect(sums, ONE, 1.0, indices, values, uint64(indptr[i]), count)
        indptr[i + ONE] = count
    return len(R[0]) - 1


@kernel
def count_entries(rows: Indices, R: Pattern, A: Pattern, P: Pattern, seen: Indices) -> int:
    """Count the entries in these rows of RAP. `seen`, initially zero, has one for each of P's columns."""
    count = 0
    for i in rows:
        for k in range(uint64(R[0][i]), uint64(R[0][i + ONE])):
            for e in range(uint64(A[0][R[1][k]]), uint64(A[0][R[1][k] + ONE])):
                for c in range(uint64(P[0][A[1][e]]), uint64(P[0][A[1][e] + ONE])):
                    count += seen[P[1][c]] != i + ONE
                    seen[P[1][c]] = i + ONE
    return count
