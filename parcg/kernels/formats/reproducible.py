"""Inner products that are bitwise identical for any partition of the rows.

A sum is taken on a fixed grid of binary places, as in Demmel and Nguyen's binned summation: each term is
cut into integer slices of BIN_BITS bits, and integers add up exactly in any order.
"""

import math

import numpy as np
from numba import int64, uint64

from parcg.arrays import Indices, Vector
from parcg.kernels.compiling.jit import ZERO, strict_kernel, summing_helper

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
