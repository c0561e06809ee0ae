"""Sliced DIA format: real triangular solves by SIMD, where neighbouring rows have the same diagonals.

A *slice* is four consecutive rows. A *tile* is a slice's four entries on one diagonal, so it multiplies four
consecutive entries of the vector. The diagonal next to the main one is stored separately, as `chain`,
because it makes each row depend on the one before. A slice is flagged `irregular`, and solved without SIMD,
if a tile has columns inside the slice itself or outside the matrix. L and Lᵀ are both stored, because a solve
by columns would stall on overlapping stores.
"""

from numba import int64, uint64

from parcg.arrays import Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, kernel, min
from parcg.kernels.compiling.simd import (
    FOUR,
    join,
    load,
    prefetch,
    prefetch_backwards,
    repeat,
    split,
    store,
    total,
)
from parcg.kernels.formats.chunks import will_overflow

_NONE = 2**62


@inline
def _diagonal(indices: Indices, k: int, end: int, row: int) -> int:
    return int64(indices[k]) - row if k < end else _NONE


@inline
def _put(array: Vector, i: int, a: float, b: float, c: float, d: float) -> None:
    array[i], array[i + ONE], array[i + ONE + ONE], array[i + FOUR - ONE] = a, b, c, d


@kernel
def cut(
    indptr: Indices,
    indices: Indices,
    entries: Vector,
    tile_indptr: Indices,
    offsets: Indices,
    values: Vector,
    chain: Vector,
    irregular: Vector,
) -> bool:
    """Convert a CSR triangle to tiles, padded with −0.0. Returns False if `offsets` is too short for them.

    If `chain` is empty, the diagonal next to the main one is stored in tiles like any other.
    """
    n, count = len(indptr) - 1, ZERO
    for s in range(len(irregular)):
        i = 4 * s
        k0, k1, k2 = uint64(indptr[i]), uint64(indptr[min(i + 1, n)]), uint64(indptr[min(i + 2, n)])
        k3, end3 = uint64(indptr[min(i + 3, n)]), uint64(indptr[min(i + 4, n)])
        end0, end1, end2 = k1, k2, k3
        irregular[s] = i + 4 > n
        while True:
            d0, d1 = _diagonal(indices, k0, end0, i), _diagonal(indices, k1, end1, i + 1)
            d2, d3 = _diagonal(indices, k2, end2, i + 2), _diagonal(indices, k3, end3, i + 3)
            d = min(d0, d1, d2, d3)
            if d == _NONE:
                break
            a = entries[k0] if d0 == d else -0.0
            b = entries[k1] if d1 == d else -0.0
            c = entries[k2] if d2 == d else -0.0
            e = entries[k3] if d3 == d else -0.0
            if abs(d) > 1 or not len(chain):
                if count == len(offsets):
                    return False
                offsets[count] = abs(d)
                _put(values, count * FOUR, a, b, c, e)
                count += ONE
                if abs(d) < 4 or not 0 <= i + d <= n - 4:
                    irregular[s] = True
            else:
                _put(chain, uint64(i), a, b, c, e)
            k0, k1 = k0 + uint64(d0 == d), k1 + uint64(d1 == d)
            k2, k3 = k2 + uint64(d2 == d), k3 + uint64(d3 == d)
        tile_indptr[s + 1] = count
        if will_overflow(count, len(offsets), end3, len(indices)):
            return False
    return True


@kernel
def forward(
    indptr: Indices,
    offsets: Indices,
    values: Vector,
    chain: Vector,
    irregular: Vector,
    scale: Vector,
    r: Vector,
    alpha: float,
    z: Vector,
) -> tuple[float, float]:
    """r −= αz, then z = (I + L)⁻¹(scale·r). Returns r·r and z·z."""
    n, last = uint64(len(r)), 0.0
    rr = zz = repeat(0.0)
    for s in range(uint64(len(irregular))):
        i, first, end = s * FOUR, uint64(indptr[s]), uint64(indptr[s + ONE])
        if irregular[s]:
            for row in range(i, min(i + FOUR, n)):
                r[row] -= alpha * z[row]
                last = scale[row] * r[row] - chain[row] * last
                for tile in range(first, end):
                    if offsets[tile] <= row:
                        last -= values[tile * FOUR + row - i] * z[row - offsets[tile]]
                z[row] = last
                ri, zi = join(r[row], 0.0, 0.0, 0.0), join(last, 0.0, 0.0, 0.0)
                rr, zz = rr + ri * ri, zz + zi * zi
            continue
        ri = load(r, i) - repeat(alpha) * load(z, i)
        store(r, i, ri)
        zi = load(scale, i) * ri
        for tile in range(first, end):
            prefetch(values, tile * FOUR)
            zi -= load(values, tile * FOUR) * load(z, i - offsets[tile])
        z0, z1, z2, z3 = split(zi)
        c0, c1, c2, c3 = split(load(chain, i))
        z0 -= c0 * last
        z1 -= c1 * z0
        z2 -= c2 * z1
        last = z3 - c3 * z2
        zi = join(z0, z1, z2, last)
        store(z, i, zi)
        rr, zz = rr + ri * ri, zz + zi * zi
    return total(rr), total(zz)


@kernel
def backward(
    indptr: Indices,
    offsets: Indices,
    values: Vector,
    chain: Vector,
    irregular: Vector,
    reach: int,
    scale: Vector,
    z: Vector,
) -> None:
    """z = scale·(I + U)⁻¹z, given the tiles of U and their largest offset."""
    n, s, last = uint64(len(z)), uint64(len(irregular)), 0.0
    scaled = n  # an entry is scaled only once no remaining row needs it
    while s > ZERO:
        s -= ONE
        i, first, tile = s * FOUR, uint64(indptr[s]), uint64(indptr[s + ONE])
        if irregular[s]:
            row = min(i + FOUR, n)
            while row > i:
                row -= ONE
                last = z[row] - chain[row] * last
                for k in range(first, tile):
                    if row + offsets[k] < n:
                        last -= values[k * FOUR + row - i] * z[row + offsets[k]]
                z[row] = last
            continue
        zi = load(z, i)
        while tile > first:
            tile -= ONE
            prefetch_backwards(values, tile * FOUR)
            zi -= load(values, tile * FOUR) * load(z, i + offsets[tile])
        z0, z1, z2, z3 = split(zi)
        c0, c1, c2, c3 = split(load(chain, i))
        z3 -= c3 * last
        z2 -= c2 * z3
        z1 -= c1 * z2
        last = z0 - c0 * z1
        store(z, i, join(last, z1, z2, z3))
        if scaled >= i + uint64(reach) + FOUR:
            scaled -= FOUR
            store(z, scaled, load(scale, scaled) * load(z, scaled))
    for row in range(scaled):
        z[row] *= scale[row]


@kernel
def multiply_tiles(indptr: Indices, offsets: Indices, values: Vector, x: Vector, y: Vector) -> None:
    """y = Ax, for the tiles of a full n×n matrix. Their offsets are increased by n, to be positive."""
    n = uint64(len(y))
    for s in range(uint64(len(indptr) - 1)):
        i, first, end = s * FOUR, uint64(indptr[s]), uint64(indptr[s + ONE])
        if (
            first < end
            and i + FOUR <= n
            and i + offsets[first] >= n
            and i + offsets[end - ONE] + FOUR <= n + n
        ):
            yi = repeat(0.0)
            for tile in range(first, end):
                prefetch(values, tile * FOUR)
                yi += load(values, tile * FOUR) * load(x, i + offsets[tile] - n)
            store(y, i, yi)
            continue
        for row in range(i, min(i + FOUR, n)):
            y[row] = 0.0
            for tile in range(first, end):
                if n <= row + offsets[tile] < n + n:
                    y[row] += values[tile * FOUR + row - i] * x[row + offsets[tile] - n]


@kernel
def solve_by_columns(
    indptr: Indices, offsets: Indices, values: Vector, chain: Vector, side: int, z: Vector
) -> None:
    """z = (I + T)⁻ᵀz. `side` is 1 if T is an upper triangle, and −1 if it is a lower one."""
    n, carried = len(z), 0.0
    for step in range(n):
        row = uint64(step if side > 0 else n - 1 - step)
        zi = z[row] = z[row] - carried
        carried = chain[row] * zi
        for tile in range(uint64(indptr[row // FOUR]), uint64(indptr[row // FOUR + ONE])):
            column = uint64(int64(row) + side * int64(offsets[tile]))
            if column < uint64(n):
                z[column] -= values[tile * FOUR + row % FOUR] * zi
