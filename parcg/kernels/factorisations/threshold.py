"""Incomplete Cholesky by threshold, with the compensation of Ajiz and Jennings (1984)."""

import math

import numpy as np

from parcg.arrays import Arrays, Vector
from parcg.kernels.compiling.jit import allocating_kernel

DONE, NO_ROOM, FAILED = 0, 1, 2


@allocating_kernel
def factorise(
    columns: Arrays, shift: float, threshold: float, smallest_pivot: float, out: Arrays, pivots: Vector
) -> int:
    """Find C with CCᴴ ≈ (1 + shift)I + L + Lᴴ. L and C are in CSC, and `pivots` gets C's diagonal.

    An entry is dropped if it is below `threshold` times the geometric mean of its two pivots, and both
    pivots are increased to compensate. That adds a semidefinite matrix, so the factorisation of a positive
    definite matrix cannot break down. Returns DONE, NO_ROOM if `out` is too small, or FAILED.
    """
    (given_indptr, given_rows, given), (indptr, rows, values) = columns, out
    n = len(pivots)
    count = 0
    # Left-looking: head[i] starts a linked list of the finished columns whose next entry is in row i.
    head, following, cursor = np.full(n, -1), np.empty(n, np.int64), np.empty(n, np.int64)
    sums, marks, listed = np.zeros(n, values.dtype), np.full(n, -1), np.empty(n, np.int64)
    pivots[:] = 1.0 + shift
    for j in range(n):
        length = 0
        for k in range(given_indptr[j], given_indptr[j + 1]):
            i = given_rows[k]
            listed[length], sums[i], marks[i] = i, given[k], j
            length += 1
        while head[j] >= 0:
            column = head[j]
            head[j], first = following[column], cursor[column]
            for k in range(first + 1, indptr[column + 1]):
                i = rows[k]
                if marks[i] != j:
                    listed[length], sums[i], marks[i], length = i, 0.0, j, length + 1
                sums[i] -= values[k] * values[first].conjugate()
            if first + 1 < indptr[column + 1]:
                cursor[column], following[column] = first + 1, head[rows[first + 1]]
                head[rows[first + 1]] = column
        if count + length > len(rows):
            return NO_ROOM
        first, pivot = count, pivots[j]
        if not pivot > smallest_pivot:
            return FAILED
        for i in listed[:length]:
            if not pivots[i] > 0:
                return FAILED
            share = abs(sums[i]) / math.sqrt(pivot * pivots[i])
            if share < threshold:
                pivots[i], pivots[j] = pivots[i] * (1 + share), pivots[j] + share * pivot
                continue
            k, count = count, count + 1
            while k > first and rows[k - 1] > i:
                rows[k], k = rows[k - 1], k - 1
            rows[k] = i
        pivots[j] = math.sqrt(pivots[j])
        for k in range(first, count):
            values[k] = sums[rows[k]] / pivots[j]
            pivots[rows[k]] -= abs(values[k]) ** 2
        indptr[j + 1] = count
        if first < count:
            cursor[j], following[j] = first, head[rows[first]]
            head[rows[first]] = j
    return DONE
