"""Incomplete Cholesky in the 3×3 block format of `bsr`. It computes the same factor as `cholesky`.

The factor is T(I + L), where T is block diagonal and unit lower triangular. It is stored as T⁻¹ and L, so
that in a triangular solve the three unknowns of a node depend only on other nodes, and not on each other.
"""

import math
from typing import Any

from numba import uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, kernel
from parcg.kernels.compiling.simd import (
    join,
    load,
    load_three,
    prefetch,
    prefetch_backwards,
    repeat,
    split,
    store,
    store_three,
    total_of_three,
    totals_of_three,
)
from parcg.kernels.factorisations.search import find, pays
from parcg.kernels.formats.bsr import NINE, SIX, THREE, TWO


@inline
def _kept(value: float, with_fill: bool) -> float:
    """1 if the factor has an entry here, and otherwise 0. Padding is stored as −0.0, and fill as +0.0."""
    return 1.0 if value != 0 or (with_fill and math.copysign(1.0, value) > 0) else 0.0


@inline
def _column(values: Vector, k: int) -> Any:
    return join(values[k], values[k + THREE], values[k + SIX], 0.0)


@inline
def _kept_column(values: Vector, k: int, fill: bool) -> Any:
    return join(_kept(values[k], fill), _kept(values[k + THREE], fill), _kept(values[k + SIX], fill), 0.0)


@inline
def _combined(u: Any, v: Any, w: Any, weights: Vector, k: int) -> Any:
    return u * repeat(weights[k]) + v * repeat(weights[k + THREE]) + w * repeat(weights[k + SIX])


@kernel
def factorise(
    lower: Arrays,
    with_fill: bool,
    scaling: tuple[Vector, ...],
    shift: float,
    smallest_pivot: float,
    places: Indices,
    out: tuple[Vector, ...],
) -> bool:
    """As `cholesky.factorise`. The blocks of `factor` are stored column by column.

    `places` is work space: places[j] − 1 is the index of the current row's block at column j.
    """
    (indptr, indices, values), (signs, scale), (factor, inverse_pivots) = lower, scaling, out
    n = uint64(len(scale))
    for i in range(n):
        places[i] = 0
    for node in range(n // THREE):
        i, first = node * THREE, uint64(indptr[node])
        s0, s1, s2 = signs[i] * scale[i], signs[i + ONE] * scale[i + ONE], signs[i + TWO] * scale[i + TWO]
        own0 = own1 = own2 = repeat(0.0)
        for block in range(first, uint64(indptr[node + ONE])):
            j, k, rows = uint64(indices[block]), n + block * NINE, join(s0, s1, s2, 0.0)
            c0 = _column(values, k) * rows * repeat(scale[j])
            c1 = _column(values, k + ONE) * rows * repeat(scale[j + ONE])
            c2 = _column(values, k + TWO) * rows * repeat(scale[j + TWO])
            start, stop = uint64(indptr[j // THREE]), uint64(indptr[j // THREE + ONE])
            searching = pays(block - first, stop - start)
            for m in range(first if searching else start, block if searching else stop):
                in_row_j = find(indices, start, stop, indices[m]) if searching else m
                if in_row_j < stop and places[indices[in_row_j]] > first:
                    a, b = n + (places[indices[in_row_j]] - ONE) * NINE, n + in_row_j * NINE
                    u, v = load_three(factor, a), load_three(factor, a + THREE)
                    w = load_three(factor, a + SIX)
                    c0 -= _combined(u, v, w, factor, b)
                    c1 -= _combined(u, v, w, factor, b + ONE)
                    c2 -= _combined(u, v, w, factor, b + TWO)
            c0 = c0 * _kept_column(values, k, with_fill) * repeat(inverse_pivots[j])
            c1 -= c0 * repeat(factor[j])
            c1 = c1 * _kept_column(values, k + ONE, with_fill) * repeat(inverse_pivots[j + ONE])
            c2 -= c0 * repeat(factor[j + ONE]) + c1 * repeat(factor[j + TWO])
            c2 = c2 * _kept_column(values, k + TWO, with_fill) * repeat(inverse_pivots[j + TWO])
            store(factor, k, c0)
            store(factor, k + THREE, c1)
            store(factor, k + SIX, c2)
            own0 += _combined(c0, c1, c2, factor, k)
            own1 += _combined(c0, c1, c2, factor, k + ONE)
            own2 += _combined(c0, c1, c2, factor, k + TWO)
            places[j] = block + ONE
        (d00, d10, d20, _), (_, d11, d21, _), (_, _, d22, _) = split(own0), split(own1), split(own2)
        a10, a20, a21 = values[i], values[i + ONE], values[i + TWO]
        pivot0 = 1.0 + shift - d00
        e0 = inverse_pivots[i] = 1.0 / math.sqrt(pivot0)
        c10 = factor[i] = (a10 * s1 * scale[i] - d10) * e0 * _kept(a10, with_fill)
        c20 = factor[i + ONE] = (a20 * s2 * scale[i] - d20) * e0 * _kept(a20, with_fill)
        pivot1 = 1.0 + shift - d11 - c10 * c10
        e1 = inverse_pivots[i + ONE] = 1.0 / math.sqrt(pivot1)
        c21 = factor[i + TWO] = (a21 * s2 * scale[i + ONE] - d21 - c20 * c10) * e1 * _kept(a21, with_fill)
        pivot2 = 1.0 + shift - d22 - c20 * c20 - c21 * c21
        inverse_pivots[i + TWO] = 1.0 / math.sqrt(pivot2)
        if not (pivot0 > smallest_pivot and pivot1 > smallest_pivot and pivot2 > smallest_pivot):
            return False
    return True


@kernel
def pack(indptr: Indices, factor: Vector, inverse_pivots: Vector, values: Vector) -> None:
    """Divide each row of the factor from `factorise` by its pivot, and store T⁻¹ and L in `values`."""
    n = uint64(len(inverse_pivots))
    for node in range(n // THREE):
        i = node * THREE
        e0, e1, e2 = inverse_pivots[i], inverse_pivots[i + ONE], inverse_pivots[i + TWO]
        t10, t20, t21 = e1 * factor[i], e2 * factor[i + ONE], e2 * factor[i + TWO]
        values[i], values[i + ONE], values[i + TWO] = -t10, t21 * t10 - t20, -t21
        for block in range(uint64(indptr[node]), uint64(indptr[node + ONE])):
            k = n + block * NINE
            for column in range(THREE):
                m = k + column * THREE
                l0 = e0 * factor[m]
                l1 = e1 * factor[m + ONE] - t10 * l0
                l2 = e2 * factor[m + TWO] - t20 * l0 - t21 * l1
                values[k + column], values[k + column + THREE], values[k + column + SIX] = l0, l1, l2


@kernel
def forward(
    indptr: Indices, indices: Indices, values: Vector, scale: Vector, r: Vector, alpha: float, z: Vector
) -> tuple[float, float]:
    """r −= αz, then z = (I + L)⁻¹T⁻¹(scale·r). Returns r·r and z·z."""
    n, rr, zz = uint64(len(r)), repeat(0.0), repeat(0.0)
    for node in range(n // THREE):
        i = node * THREE
        ri = load_three(r, i) - repeat(alpha) * load_three(z, i)
        store_three(r, i, ri)
        s0, s1, s2, _ = split(ri * load_three(scale, i))
        zi = join(s0, s1 + values[i] * s0, s2 + values[i + ONE] * s0 + values[i + TWO] * s1, 0.0)
        row0 = row1 = row2 = repeat(0.0)
        for block in range(uint64(indptr[node]), uint64(indptr[node + ONE])):
            k, zj = n + block * NINE, load_three(z, uint64(indices[block]))
            prefetch(values, k)
            row0 += load(values, k) * zj
            row1 += load(values, k + THREE) * zj
            row2 += load(values, k + SIX) * zj
        zi -= totals_of_three(row0, row1, row2)
        store_three(z, i, zi)
        rr, zz = rr + ri * ri, zz + zi * zi
    return total_of_three(rr), total_of_three(zz)


@kernel
def backward(indptr: Indices, indices: Indices, values: Vector, scale: Vector, z: Vector) -> None:
    """z = scale·T⁻ᵀ(I + L)⁻ᵀz."""
    n = uint64(len(z))
    node = n // THREE
    while node > ZERO:
        node -= ONE
        i = node * THREE
        z0, z1, z2 = z[i], z[i + ONE], z[i + TWO]
        block, first = uint64(indptr[node + ONE]), uint64(indptr[node])
        while block > first:
            block -= ONE
            j, k = uint64(indices[block]), n + block * NINE
            prefetch_backwards(values, k)
            change = load(values, k + SIX) * repeat(z2) + load(values, k + THREE) * repeat(z1)
            store_three(z, j, load_three(z, j) - (change + load(values, k) * repeat(z0)))
        z[i] = scale[i] * (z0 + values[i] * z1 + values[i + ONE] * z2)
        z[i + ONE], z[i + TWO] = scale[i + ONE] * (z1 + values[i + TWO] * z2), scale[i + TWO] * z2
