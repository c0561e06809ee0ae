"""The product with a real symmetric matrix whose lower triangle is cut into tiles, as in `slices`.

Rows go in chunks. Within a chunk, each slice's first tile comes first, then each one's second, and so
on: a store into z is then long done before a load overlaps it, which would otherwise stall. A tile's
code holds its first row within the chunk, its offset, and whether it hangs over an edge of the matrix.
"""

import numpy as np
from numba import uint64

from parcg.arrays import Indices, Vector
from parcg.kernels.jit import ONE, ZERO, allocating_kernel, inline, kernel
from parcg.kernels.lanes import FOUR, load, prefetch, repeat, store
from parcg.kernels.vectors import STRETCH, stretch_dot

CHUNK = np.uint64(64)
OFFSET_LIMIT = 2**26
_ROW_BITS, _ROW_MASK, _EDGE = np.uint64(6), np.uint64(60), np.uint64(1)


@inline
def _place(first_row: int, code: int) -> tuple[int, int]:
    return first_row + (uint64(code) & _ROW_MASK), uint64(code) >> _ROW_BITS


@allocating_kernel
def schedule(n: int, slice_indptr: Indices, codes: Indices, values: Vector, indptr: Indices) -> None:
    """Reorder the tiles of `slices.cut` in place, and turn their offsets into codes."""
    slices, per_chunk = uint64(len(slice_indptr) - 1), CHUNK // FOUR
    room = ZERO
    for chunk in range(uint64(len(indptr) - 1)):
        indptr[chunk + ONE] = slice_indptr[min((chunk + ONE) * per_chunk, slices)]
        room = max(room, uint64(indptr[chunk + ONE] - indptr[chunk]))
    offsets, old_values = np.empty(room, codes.dtype), np.empty(FOUR * room)
    for chunk in range(uint64(len(indptr) - 1)):
        first, end = uint64(indptr[chunk]), uint64(indptr[chunk + ONE])
        for tile in range(end - first):
            offsets[tile] = codes[first + tile]
            store(old_values, FOUR * tile, load(values, FOUR * (first + tile)))
        tile, turn = first, ZERO
        while tile < end:
            for s in range(chunk * per_chunk, min((chunk + ONE) * per_chunk, slices)):
                if slice_indptr[s] + turn < slice_indptr[s + ONE]:
                    old, i = slice_indptr[s] + turn - first, FOUR * s
                    edge = _EDGE if offsets[old] > i or i + FOUR > uint64(n) else ZERO
                    codes[tile] = uint64(offsets[old]) << _ROW_BITS | i & _ROW_MASK | edge
                    store(values, FOUR * tile, load(old_values, FOUR * old))
                    tile += ONE
            turn += ONE


@allocating_kernel
def to_rows(
    chunk_indptr: Indices, codes: Indices, values: Vector, indptr: Indices, indices: Indices, entries: Vector
) -> None:
    """Write the tiles out as compressed rows, without their padding."""
    n, count, bits = uint64(len(indptr) - 1), ZERO, values.view(np.uint64)
    padding, cursors = np.uint64(2**63), np.empty(CHUNK, np.uint64)
    for chunk in range(uint64(len(chunk_indptr) - 1)):
        first, end = uint64(chunk_indptr[chunk]), uint64(chunk_indptr[chunk + ONE])
        for row in range(CHUNK):
            cursors[row] = 0
        for tile in range(first, end):
            for lane in range(FOUR):
                cursors[(uint64(codes[tile]) & _ROW_MASK) + lane] += uint64(
                    bits[FOUR * tile + lane] != padding
                )
        for row in range(min(CHUNK, n - chunk * CHUNK)):
            cursors[row], count = count, count + cursors[row]
            indptr[chunk * CHUNK + row + ONE] = count
        for tile in range(first, end):
            row, offset = _place(ZERO, codes[tile])
            for lane in range(FOUR):
                if bits[FOUR * tile + lane] != padding:
                    k = cursors[row + lane]
                    indices[k], entries[k] = chunk * CHUNK + row + lane - offset, values[FOUR * tile + lane]
                    cursors[row + lane] = k + ONE


@kernel
def sweep(
    indptr: Indices,
    codes: Indices,
    values: Vector,
    reach: int,
    diagonal: Vector,
    p: Vector,
    z: Vector,
    advance: bool,
    x: Vector,
    alpha: float,
    beta: float,
    parts: Vector,
) -> int:
    """As `rows.sweep`."""
    n, alphas, betas = uint64(len(p)), repeat(alpha), repeat(beta)
    summed = ZERO
    for chunk in range(uint64(len(indptr) - 1)):
        i = first_row = chunk * CHUNK
        if advance and i >= (summed + ONE) * STRETCH + uint64(reach):
            parts[summed], summed = stretch_dot(p, z, summed), summed + ONE
        end_row = min(first_row + CHUNK, n)
        while i + FOUR <= end_row:
            pi = load(p, i)
            if advance:
                store(x, i, load(x, i) + alphas * pi)
                pi = load(z, i) + betas * pi
                store(p, i, pi)
            store(z, i, load(diagonal, i) * pi)
            i += FOUR
        while i < end_row:
            if advance:
                x[i] += alpha * p[i]
                p[i] = z[i] + beta * p[i]
            z[i] = diagonal[i] * p[i]
            i += ONE
        first, end, edges = uint64(indptr[chunk]), uint64(indptr[chunk + ONE]), False
        for tile in range(first, end):
            prefetch(values, FOUR * tile)
            if codes[tile] & _EDGE:
                edges = True
                continue
            i, offset = _place(first_row, codes[tile])
            j, a, pi = i - offset, load(values, FOUR * tile), load(p, i)
            store(z, i, load(z, i) + a * load(p, j))
            store(z, j, load(z, j) + a * pi)
        for tile in range(first, end if edges else first):
            i, offset = _place(first_row, codes[tile])
            row = max(i, offset)
            while codes[tile] & _EDGE and row < min(i + FOUR, n):
                value = values[FOUR * tile + row - i]
                z[row] += value * p[row - offset]
                z[row - offset] += value * p[row]
                row += ONE
    return summed
