"""Loops whose results are bitwise identical for any partition of the rows.

A sum is taken on a fixed grid of binary places, as in Demmel and Nguyen's binned summation: each term is
cut into integer slices of BIN_BITS bits, and integers add up exactly in any order.
"""

import math

import numpy as np
from numba import int64, uint64

from parcg.arrays import Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, strict_kernel, summing_helper, times
from parcg.kernels.compiling.simd import prefetch
from parcg.kernels.formats.bsr import NINE, SIX, THREE, TWO

BIN_BITS, BINS, KEPT = 30, 71, 3
LOWEST_PLACE = -1080
"""Bin k counts units of 2^(LOWEST_PLACE + k·BIN_BITS)."""
BATCH = 1024
_MAGNITUDE, _RADIX = 2**63 - 1, 2.0**BIN_BITS


@summing_helper
def _slices(terms: Vector, count: int, scale: float) -> tuple[float, float, float]:
    """Every operation here is exact, so the compiler may reorder them."""
    high = middle = low = 0.0
    for k in range(count):
        rest = terms[k] * scale
        high += np.rint(rest)
        rest = (rest - np.rint(rest)) * _RADIX
        middle += np.rint(rest)
        low += np.rint((rest - np.rint(rest)) * _RADIX)
    return high, middle, low


@strict_kernel
def bin_products(u: Vector, v: Vector, terms: Vector, bits: Indices, sums: Indices, tops: Indices) -> None:
    """Add the real products uᵢvᵢ to the bins `sums`, and count in `tops` each batch's highest bin.

    `terms` is work space for one batch, and `bits` is its int64 view. A NaN or infinity counts in tops[0].
    """
    start, n = ZERO, uint64(len(u))
    while start < n:
        count, largest = min(uint64(BATCH), n - start), 0
        for k in range(count):
            terms[k] = u[start + k] * v[start + k]
        for k in range(count):
            largest = max(largest, bits[k] & _MAGNITUDE)
        start += count
        if largest >> 52 == 2047:
            tops[0] += 1
        elif largest:
            # The terms are below half a unit of the next bin up, so they would add nothing to it.
            top = max(((largest >> 52) - 1022 - LOWEST_PLACE) // BIN_BITS, KEPT - 1)
            high, middle, low = _slices(terms, count, math.ldexp(1.0, -(LOWEST_PLACE + top * BIN_BITS)))
            sums[top] += int64(high)
            sums[top - 1] += int64(middle)
            sums[top - 2] += int64(low)
            tops[top] += 1


@strict_kernel
def multiply_half(
    indptr: Indices, indices: Indices, values: Vector, diagonal: Vector, x: Vector, y: Vector
) -> None:
    """y = (L + D + Lᴴ)x. Each row is summed in column order, exactly as if it were stored in full."""
    for i in range(uint64(len(y))):
        total, xi = 0.0, x[i]
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j, value = indices[k], values[k]
            total += times(value, x[j])
            y[j] += times(value.conjugate(), xi)
        y[i] = total + times(diagonal[i], xi)


@strict_kernel
def multiply_nodes(
    indptr: Indices, indices: Indices, values: Vector, diagonal: Vector, x: Vector, y: Vector
) -> None:
    """`multiply_half` in the format of `bsr`, with an identical result: the padding adds only zeros."""
    n = uint64(len(y))
    for node in range(n // THREE):
        i = node * THREE
        x0, x1, x2, y0, y1, y2 = x[i], x[i + ONE], x[i + TWO], 0.0, 0.0, 0.0
        for block in range(uint64(indptr[node]), uint64(indptr[node + ONE])):
            prefetch(values, n + block * NINE)
            for m in range(THREE):
                j, k = indices[block] + m, n + block * NINE + m
                a0, a1, a2, xj = values[k], values[k + THREE], values[k + SIX], x[j]
                y0, y1, y2 = y0 + a0 * xj, y1 + a1 * xj, y2 + a2 * xj
                y[j] = y[j] + a0 * x0 + a1 * x1 + a2 * x2
        a10, a20, a21 = values[i], values[i + ONE], values[i + TWO]
        y[i] = y0 + diagonal[i] * x0 + a10 * x1 + a20 * x2
        y[i + ONE] = y1 + a10 * x0 + diagonal[i + ONE] * x1 + a21 * x2
        y[i + TWO] = y2 + a20 * x0 + a21 * x1 + diagonal[i + TWO] * x2


@strict_kernel
def multiply_boundary_rows(
    rows: Indices, indptr: Indices, indices: Indices, values: Vector, x: Vector, ghosts: Vector, y: Vector
) -> None:
    """y = Ax in the listed rows. Columns from len(x) on refer to `ghosts`."""
    n = uint64(len(x))
    for m in range(uint64(len(rows))):
        total = 0.0
        for k in range(uint64(indptr[m]), uint64(indptr[m + ONE])):
            total += times(values[k], x[indices[k]] if indices[k] < n else ghosts[indices[k] - n])
        y[rows[m]] = total
