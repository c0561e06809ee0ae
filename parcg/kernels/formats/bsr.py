"""BSR with 3×3 blocks, like SBAIJ, for a real, strictly lower triangle. A node is three consecutive rows.

`values` starts with the entries (1,0), (2,0) and (2,1) of each diagonal block. The off-diagonal blocks
follow, each stored row by row.
`indices` holds each block's first column.
"""

from typing import Any

import numpy as np
from numba import uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, kernel, min
from parcg.kernels.compiling.simd import (
    join,
    load,
    load_three,
    prefetch,
    prefetch_chunk,
    repeat,
    store_three,
    totals_of_three,
)
from parcg.kernels.formats.chunks import begin, sum_behind, will_overflow
from parcg.kernels.multigrid.small_blocks import add_column_times, add_row_times

TWO: Any = np.uint64(2)
THREE, SIX, NINE = TWO + ONE, np.uint64(6), np.uint64(9)
_SIDES = (0, 0, 0), (0, 0, 0)
_CHUNK = np.uint64(96)


@inline
def _next_node(indptr: Indices, indices: Indices, row: int, k: int) -> int:
    return uint64(indices[k]) // THREE * THREE if k < indptr[row + ONE] else uint64(row)


@kernel
def find_blocks(indptr: Indices, indices: Indices, block_indptr: Indices, block_indices: Indices) -> bool:
    """List the blocks that hold an entry. False if there are more than `block_indices` has room for."""
    count = ZERO
    for node in range(uint64(len(block_indptr) - 1)):
        i = node * THREE
        k0, k1, k2 = uint64(indptr[i]), uint64(indptr[i + ONE]), uint64(indptr[i + TWO])
        end0, end1, end2 = k1, k2, uint64(indptr[i + THREE])
        while True:
            j = min(
                _next_node(indptr, indices, i, k0),
                _next_node(indptr, indices, i + ONE, k1),
                _next_node(indptr, indices, i + TWO, k2),
            )
            if j >= i:
                break
            if count == len(block_indices):
                return False
            block_indices[count] = j
            count += ONE
            while k0 < end0 and indices[k0] < j + THREE:
                k0 += ONE
            while k1 < end1 and indices[k1] < j + THREE:
                k1 += ONE
            while k2 < end2 and indices[k2] < j + THREE:
                k2 += ONE
        block_indptr[node + ONE] = count
        if will_overflow(count, len(block_indices), end2, len(indices)):
            return False
    return True


@kernel
def fill_blocks(lower: Arrays, blocks: Arrays) -> None:
    """Copy the values of a CSR triangle into the blocks that `find_blocks` listed."""
    (indptr, indices, entries), (block_indptr, block_indices, values) = lower, blocks
    n = uint64(len(indptr) - 1)
    for i in range(n):
        within, block = i % THREE, uint64(block_indptr[i // THREE])
        first = i - within
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j = uint64(indices[k])
            if j >= first:
                values[i - ONE + j - first] = entries[k]
            else:
                while block_indices[block] + THREE <= j:
                    block += ONE
                values[n + block * NINE + within * THREE + j - block_indices[block]] = entries[k]


@kernel
def to_csr(blocks: Arrays, out: Arrays) -> None:
    """Convert the blocks to CSR, padding included."""
    (block_indptr, block_indices, values), (indptr, indices, entries) = blocks, out
    n, k = uint64(len(indptr) - 1), ZERO
    for i in range(n):
        node, within = i // THREE, i % THREE
        for block in range(uint64(block_indptr[node]), uint64(block_indptr[node + ONE])):
            for m in range(THREE):
                indices[k] = block_indices[block] + m
                entries[k] = values[n + block * NINE + within * THREE + m]
                k += ONE
        for m in range(within):
            indices[k], entries[k] = i - within + m, values[i - ONE + m]
            k += ONE
        indptr[i + ONE] = k


@kernel
def spmv(
    indptr: Indices,
    indices: Indices,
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
    """As `csr.spmv`."""
    n, summed = uint64(len(p)), ZERO
    for first_row in range(ZERO, n, _CHUNK):
        end_row = min(first_row + _CHUNK, n)
        if len(parts):
            summed = sum_behind(first_row, reach, p, z, parts, summed)
        begin(first_row, end_row, diagonal, p, z, advance, x, alpha, beta)
        for node in range(first_row // THREE, end_row // THREE):
            i = node * THREE
            p0, p1, p2 = p[i], p[i + ONE], p[i + TWO]
            prefetch_chunk(x, i)
            prefetch_chunk(p, i)
            prefetch_chunk(z, i)
            prefetch_chunk(diagonal, i)
            row0 = row1 = row2 = repeat(0.0)
            for block in range(uint64(indptr[node]), uint64(indptr[node + ONE])):
                j, k = uint64(indices[block]), n + block * NINE
                prefetch(values, k)
                a0, a1, a2 = load(values, k), load(values, k + THREE), load(values, k + SIX)
                pj = load(p, j)  # j < i, so the fourth lane is within p; it is never summed
                row0, row1, row2 = row0 + a0 * pj, row1 + a1 * pj, row2 + a2 * pj
                store_three(z, j, load_three(z, j) + (a0 * repeat(p0) + a1 * repeat(p1) + a2 * repeat(p2)))
            a10, a20, a21 = values[i], values[i + ONE], values[i + TWO]
            own = join(a10 * p1 + a20 * p2, a10 * p0 + a21 * p2, a20 * p0 + a21 * p1, 0.0)
            store_three(z, i, load_three(z, i) + own + totals_of_three(row0, row1, row2))
    return summed


@kernel
def spmv_of_columns(
    blocks: Arrays,
    within: Vector,
    diagonal: Vector,
    p: Vector,
    z: Vector,
    advance: bool,
    x: Vector,
    alpha: float,
    beta: float,
    parts: Vector,
) -> int:
    """`spmv` for several columns, from what `BsrTriangle.blocks` gives. It sums none of the `parts`."""
    for node in range(uint64(len(blocks[0]) - 1)):
        i, first, end = node * THREE, uint64(blocks[0][node]), uint64(blocks[0][node + ONE])
        for row in range(i, i + THREE if advance else i):
            x[row] += alpha * p[row]
            p[row] = z[row] + beta * p[row]
        p0, p1, p2, a10, a20, a21 = p[i], p[i + ONE], p[i + TWO], within[i], within[i + ONE], within[i + TWO]
        z[i] = diagonal[i] * p0 + a10 * p1 + a20 * p2
        z[i + ONE] = a10 * p0 + diagonal[i + ONE] * p1 + a21 * p2
        z[i + TWO] = a20 * p0 + a21 * p1 + diagonal[i + TWO] * p2
        add_row_times(z, i, 1.0, blocks[1:], first, end, p, _SIDES)
        add_column_times(p, i, 1.0, blocks[1:], first, end, z, _SIDES)
    return 0


@inline
def _magnitudes(values: Vector, k: int) -> Any:
    return join(abs(values[k]), abs(values[k + ONE]), abs(values[k + TWO]), 0.0)


@kernel
def add_magnitudes(indptr: Indices, indices: Indices, values: Vector, x: Vector, y: Vector) -> None:
    n = uint64(len(x))
    for node in range(n // THREE):
        i = node * THREE
        x0, x1, x2 = x[i], x[i + ONE], x[i + TWO]
        row0 = row1 = row2 = repeat(0.0)
        for block in range(uint64(indptr[node]), uint64(indptr[node + ONE])):
            j, k = uint64(indices[block]), n + block * NINE
            a0, a1, a2 = _magnitudes(values, k), _magnitudes(values, k + THREE), _magnitudes(values, k + SIX)
            xj = load_three(x, j)
            row0, row1, row2 = row0 + a0 * xj, row1 + a1 * xj, row2 + a2 * xj
            store_three(y, j, load_three(y, j) + (a0 * repeat(x0) + a1 * repeat(x1) + a2 * repeat(x2)))
        a10, a20, a21 = abs(values[i]), abs(values[i + ONE]), abs(values[i + TWO])
        own = join(a10 * x1 + a20 * x2, a10 * x0 + a21 * x2, a20 * x0 + a21 * x1, 0.0)
        store_three(y, i, load_three(y, i) + own + totals_of_three(row0, row1, row2))
