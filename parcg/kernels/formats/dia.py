"""SpMV with a real symmetric matrix whose lower triangle is in sliced DIA format.

`dia_solves` defines slices and tiles. Here the rows are grouped in chunks of 16 slices. A chunk is stored in
turns: the first tile of every slice, then the second of every slice, and so on. A store into z is then
complete before an overlapping load, which would otherwise stall.

A tile's code packs its first row within the chunk, its diagonal's offset, and a flag for a tile that extends
past an edge of the matrix. full[chunk] counts the leading turns in which every slice has a tile and none has
that flag. Those turns take a faster loop.
"""

import numpy as np
from numba import uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, kernel, max, min
from parcg.kernels.compiling.simd import FOUR, load, prefetch, prefetch_chunk, repeat, store
from parcg.kernels.formats.chunks import begin, sum_behind

CHUNK = np.uint64(64)
OFFSET_LIMIT = 2**26
_SLICES, _TWO = np.uint64(16), np.uint64(2)
_ROW_BITS, _ROW_MASK, _EDGE = np.uint64(6), np.uint64(60), np.uint64(1)


@inline
def _place(first_row: int, code: int) -> tuple[int, int]:
    return first_row + (uint64(code) & _ROW_MASK), uint64(code) >> _ROW_BITS


@kernel
def schedule(
    n: int, slice_indptr: Indices, tiles: Arrays, full: Indices, offsets: Indices, old_values: Vector
) -> None:
    """Reorder the tiles of `dia_solves.cut` in place, and turn their offsets into codes.

    `tiles` has a pointer for each chunk. The last two arguments are work space for one chunk's tiles.
    """
    (indptr, codes, values), slices = tiles, uint64(len(slice_indptr) - 1)
    for chunk in range(uint64(len(indptr) - 1)):
        first, end = uint64(indptr[chunk]), uint64(indptr[chunk + ONE])
        for tile in range(end - first):
            offsets[tile] = codes[first + tile]
            store(old_values, FOUR * tile, load(values, FOUR * (first + tile)))
        tile, turn, inside = first, ZERO, ZERO
        while tile < end:
            for s in range(chunk * _SLICES, min((chunk + ONE) * _SLICES, slices)):
                if slice_indptr[s] + turn < slice_indptr[s + ONE]:
                    old, i = slice_indptr[s] + turn - first, FOUR * s
                    edge = _EDGE if offsets[old] > i or i + FOUR > uint64(n) else ZERO
                    codes[tile] = uint64(offsets[old]) << _ROW_BITS | i & _ROW_MASK | edge
                    store(values, FOUR * tile, load(old_values, FOUR * old))
                    tile, inside = tile + ONE, inside + ONE - edge
            turn += ONE
            if inside == turn * _SLICES:
                full[chunk] = turn


@kernel
def to_csr(tiles: Arrays, cursors: Indices, out: Arrays) -> None:
    """Convert the tiles to CSR, without the padding. Values are viewed as uint64, to tell −0.0 from +0.0."""
    (chunk_indptr, codes, bits), (indptr, indices, entries) = tiles, out
    n, count, padding = uint64(len(indptr) - 1), ZERO, np.uint64(2**63)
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
                    indices[k], entries[k] = chunk * CHUNK + row + lane - offset, bits[FOUR * tile + lane]
                    cursors[row + lane] = k + ONE


@kernel
def spmv(
    indptr: Indices,
    codes: Indices,
    values: Vector,
    full: Indices,
    own: Vector,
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
    """As `csr.spmv`. `own` is CHUNK zeros, in which Lp is accumulated apart from the updates of z by Lᵀp."""
    n, summed = uint64(len(p)), ZERO
    for chunk in range(uint64(len(indptr) - 1)):
        first_row = chunk * CHUNK
        if len(parts):
            summed = sum_behind(first_row, reach, p, z, parts, summed)
        begin(first_row, min(first_row + CHUNK, n), diagonal, p, z, advance, x, alpha, beta)
        first, end, edges = uint64(indptr[chunk]), uint64(indptr[chunk + ONE]), False
        for turn in range(full[chunk]):
            for s in range(_SLICES):
                tile, i = first + s, first_row + FOUR * s
                if s % _TWO == 0:  # two tiles fill a cache line
                    prefetch(values, FOUR * tile)
                    if turn < _TWO:
                        prefetch_chunk(z if turn else x, i)
                        prefetch_chunk(diagonal if turn else p, i)
                j, a = i - (uint64(codes[tile]) >> _ROW_BITS), load(values, FOUR * tile)
                store(own, FOUR * s, load(own, FOUR * s) + a * load(p, j))
                store(z, j, load(z, j) + a * load(p, i))
            first += _SLICES
        for s in range(_SLICES if full[chunk] else ZERO):
            store(z, first_row + FOUR * s, load(z, first_row + FOUR * s) + load(own, FOUR * s))
            store(own, FOUR * s, repeat(0.0))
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


@kernel
def add_magnitudes(indptr: Indices, codes: Indices, values: Vector, x: Vector, y: Vector) -> None:
    for chunk in range(uint64(len(indptr) - 1)):
        for tile in range(uint64(indptr[chunk]), uint64(indptr[chunk + ONE])):
            i, offset = _place(chunk * CHUNK, codes[tile])
            for row in range(max(i, offset), min(i + FOUR, uint64(len(x)))):
                size = abs(values[FOUR * tile + row - i])
                y[row] += size * x[row - offset]
                y[row - offset] += size * x[row]
