"""Gauss-Seidel on one triangle of a Hermitian level, in the BSR format of `block_rows`.

The on-rank block is D + L + Lᴴ, where D is I but for the small entries that have been lumped onto it.
A sweep is local to each rank. It multiplies by `inverse`, which is at most 1/D, and less beside other ranks.
"""

import math
from typing import Any

import numpy as np
from numba import int64, uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, kernel, max, min
from parcg.kernels.compiling.simd import prefetch_backwards
from parcg.kernels.multigrid.block_rows import Side, squared_norm
from parcg.kernels.multigrid.small_blocks import add_column_times, add_row_times

_TWO: Any = np.uint64(2)
_LINE: Any = np.uint64(16)  # single-precision values in a cache line


@kernel
def take_triangle(
    matrix: Arrays,
    stops: Indices,
    area: Side,
    v: Vector,
    fraction: float,
    lower: Arrays,
    far: Arrays,
    lumped: Vector,
) -> None:
    """Copy the blocks below the diagonal to `lower`, and those in ghost columns to `far`, numbered from 0.

    Row i has none of either from stops[i] on.
    A scalar entry is left out if |vᵢaᵢⱼvⱼ| is below `fraction` times both vᵢ² and vⱼ², for the real mode v.
    `lumped` gets the product with v of all that is left out, in both triangles.
    A row of scalars is padded with a zero to an even length.
    """
    (indptr, indices, values), size = matrix, uint64(len(area))
    n, count, far_count = uint64(len(lumped)), ZERO, ZERO
    for i in range(n):
        own = 0.0
        for k in range(uint64(indptr[i]), uint64(stops[i])):
            j = uint64(indices[k])
            if j < i:
                lower[1][count] = j
                for c in range(size):
                    lower[2][count * size + c] = values[k * size + c]
                if len(area) == 1 and abs(values[k].real) < fraction:  # necessary, and quick to test
                    a, vi, vj = values[k].real, v[i], v[j]
                    if abs(vi * a * vj) < fraction * min(vi * vi, vj * vj):
                        own += a * vj
                        lumped[j] += a * vi
                        continue
                count += ONE
            elif j >= n:
                far[1][far_count] = j - n
                for c in range(size):
                    far[2][far_count * size + c] = values[k * size + c]
                far_count += ONE
        if len(area) == 1 and count & ONE:  # pad before the last entry, which is nearest the diagonal
            lower[1][count], lower[2][count] = lower[1][count - ONE], lower[2][count - ONE]
            lower[1][count - ONE], lower[2][count - ONE] = lower[1][lower[0][i]], 0.0
            count += ONE
        lumped[i], lower[0][i + ONE], far[0][i + ONE] = own, count, far_count


@kernel
def find_pivots(far: Arrays, area: Side, v: Vector, lumped: Vector, out: Arrays) -> int:
    """From what `take_triangle` gives, D and `inverse`, and the list of rows that have entries in `far`.

    With this D, the product with v stays the same. `far` keeps only the listed rows. Returns their number.
    """
    (indptr, _, values), (diagonal, inverse, boundary), count, start = far, out, ZERO, ZERO
    for i in range(uint64(len(lumped))):
        end, coupling = uint64(indptr[i + ONE]), 0.0
        for k in range(start, end):
            coupling += math.sqrt(squared_norm(values, k, uint64(len(area))))
        diagonal[i] = 1.0 + lumped[i] / v[i] if lumped[i] else 1.0
        # A diagonal raised by e keeps the cycle definite if 1 + 2e exceeds the row's coupling to other
        # ranks. So a row with little coupling needs no e.
        inverse[i] = 1.0 / (max(diagonal[i], 1.0) + max(0.6 * coupling - 0.5, 0.0))
        if start < end:
            boundary[count], indptr[count + ONE], count, start = i, end, count + ONE, end
    return int64(count)


@inline
def _less_row_times(b: float, row: tuple[Indices, Vector], k: int, end: int, x: Vector) -> float:
    """b − row·x. Scalar rows are padded to an even length, so the loop is unrolled with two accumulators."""
    (indices, values), even, odd = row, b, 0.0
    while k < end:
        even -= values[k] * x[indices[k]]
        odd -= values[k + ONE] * x[indices[k + ONE]]
        k += _TWO
    return even + odd


@inline
def _subtract_column(row: tuple[Indices, Vector], first: int, k: int, xi: float, r: Vector) -> None:
    """r −= conj(row)·xi, for the entries first … k − 1 of a scalar row."""
    indices, values = row
    while k > first:  # start nearest the diagonal, because the next row may depend on that entry
        k -= _TWO
        far, near, a, b = indices[k], indices[k + ONE], values[k], values[k + ONE]
        r[near] -= b.conjugate() * xi
        r[far] -= a.conjugate() * xi


@inline
def _prefetch_earlier(array: Vector, first: int, end: int) -> None:
    """Rows go backwards but their entries forwards, which defeats the hardware's prefetching."""
    prefetch_backwards(array, first)
    while first + _LINE < end:
        first += _LINE
        prefetch_backwards(array, first)


@kernel
def presmooth(
    L: Arrays, side: Side, diagonal: Vector, inverse: Vector, b: Vector, x: Vector, r: Vector
) -> None:
    """A forward sweep from x = 0, and its residual r, in one pass over L."""
    indptr, blocks, m = L[0], L[1:], uint64(len(side))
    for node in range(uint64(len(inverse))):
        i, first, end = node * m, uint64(indptr[node]), uint64(indptr[node + ONE])
        if len(side) == 1:  # the next row depends on this one, so keep the sums in registers
            rest = _less_row_times(b[i], blocks, first, end, x)
            xi = x[i] = rest * inverse[node]
            r[i] = rest - diagonal[node] * xi
            _subtract_column(blocks, first, end, xi, r)
            continue
        for a in range(m):
            r[i + a] = b[i + a]
        add_row_times(r, i, -1.0, blocks, first, end, x, (side, side))
        for a in range(m):
            rest = r[i + a]
            xi = x[i + a] = rest * inverse[node]
            r[i + a] = rest - xi
        add_column_times(x, i, -1.0, blocks, first, end, r, (side, side))


@kernel
def postsmooth(
    L: Arrays, side: Side, diagonal: Vector, inverse: Vector, b: Vector, x: Vector, r: Vector
) -> None:
    """A backward sweep on x, for the right-hand side b + r, in one pass over L. Overwrites r."""
    indptr, blocks, m = L[0], L[1:], uint64(len(side))
    node = uint64(len(inverse))
    while node > ZERO:
        node -= ONE
        i, first, end = node * m, uint64(indptr[node]), uint64(indptr[node + ONE])
        _prefetch_earlier(L[1], first, end)
        _prefetch_earlier(L[2], first * m * m, end * m * m)
        if len(side) == 1:
            rest = _less_row_times(b[i] - diagonal[node] * x[i], blocks, first, end, x)
            xi = x[i] = (x[i] + rest * inverse[node]) + r[i] * inverse[node]
            _subtract_column(blocks, first, end, xi, r)
            continue
        add_row_times(r, i, -1.0, blocks, first, end, x, (side, side))
        for a in range(m):
            x[i + a] += ((b[i + a] - x[i + a]) + r[i + a]) * inverse[node]
        add_column_times(x, i, -1.0, blocks, first, end, r, (side, side))
