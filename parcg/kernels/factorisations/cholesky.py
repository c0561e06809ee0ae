"""Incomplete Cholesky factorisation, on a strictly lower triangle L in CSR."""

import math

import numpy as np
from numba import int64, uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, allocating_kernel, inner, kernel
from parcg.kernels.factorisations.search import find, pays


@kernel
def factorise(
    lower: Arrays,
    scaling: tuple[Vector, ...],
    shift: float,
    smallest_pivot: float,
    row: Vector,
    out: tuple[Vector, ...],
) -> bool:
    """Find C with CCᴴ = (1 + shift)I + SLS + (SLS)ᴴ on the pattern, where S = diag(scale).

    Row i of L is first multiplied by signs[i]. `row` is work space, and must be all zero.
    Returns False if a pivot is not above `smallest_pivot`.
    """
    (indptr, indices, values), (signs, scale), (factor, inverse_pivots) = lower, scaling, out
    for i in range(uint64(len(scale))):
        first, end = uint64(indptr[i]), uint64(indptr[i + ONE])
        pivot, si = 1.0 + shift, signs[i] * scale[i]
        for k in range(first, end):
            j = uint64(indices[k])
            # Two accumulators, so that consecutive additions are independent.
            even, odd = values[k] * si * scale[j], 0.0
            m, stop = uint64(indptr[j]), uint64(indptr[j + ONE])
            if pays(k - first, stop - m):
                for in_row_i in range(first, k):
                    in_row_j = find(indices, uint64(indptr[j]), stop, indices[in_row_i])
                    if in_row_j < stop:
                        even -= factor[in_row_i] * factor[in_row_j].conjugate()
                m = stop
            while m + ONE < stop:
                even -= row[indices[m]] * factor[m].conjugate()
                odd -= row[indices[m + ONE]] * factor[m + ONE].conjugate()
                m += ONE + ONE
            if m < stop:
                even -= row[indices[m]] * factor[m].conjugate()
            cij = row[j] = factor[k] = (even + odd) * inverse_pivots[j]
            pivot -= inner(cij, cij)
        for k in range(first, end):
            row[indices[k]] = 0.0
        if not pivot > smallest_pivot:
            return False
        inverse_pivots[i] = 1.0 / math.sqrt(pivot)
    return True


@kernel
def scale_rows(indptr: Indices, values: Vector, scale: Vector, out: Vector) -> None:
    for i in range(uint64(len(scale))):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            out[k] = scale[i] * values[k]


@allocating_kernel
def add_fill(lower: Arrays, levels: int, out: Arrays) -> bool:
    """Symbolic IC(levels): copy the triangle, adding a zero for each fill entry. False if `out` is full."""
    (indptr, indices, values), (new_indptr, new_indices, new_values) = lower, out
    n, room = len(indptr) - 1, len(new_indices)
    # Each finished column is a linked list of entries, and the current row a sorted list of columns.
    column_head, below = np.full(n, -1), np.empty(room, np.int64)
    entry_row, entry_level = np.empty(room, np.int64), np.empty(room, np.int32)
    following, level = np.empty(n + 1, np.int64), np.full(n, -1)
    count = ZERO
    for i in range(n):
        last = n
        for k in range(indptr[i], indptr[i + 1]):
            following[last] = last = int64(indices[k])
            level[last] = 0
        following[last] = n
        j, original = following[n], uint64(indptr[i])
        while j < n:
            entry = column_head[j]
            while entry >= 0:
                m, fill_level = entry_row[entry], level[j] + entry_level[entry] + 1
                if level[m] >= 0:
                    level[m] = min(level[m], fill_level)
                elif fill_level <= levels:
                    before = j
                    while following[before] < m:
                        before = following[before]
                    following[m], following[before], level[m] = following[before], m, fill_level
                entry = below[entry]
            if count == room:
                return False
            new_indices[count], new_values[count] = j, values[original] if level[j] == 0 else 0.0
            original += uint64(level[j] == 0)
            entry_row[count], entry_level[count], below[count] = i, level[j], column_head[j]
            column_head[j], level[j] = count, -1
            count += ONE
            j = following[j]
        new_indptr[i + 1] = count
    return True
