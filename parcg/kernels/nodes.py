"""A real, strictly lower triangle in dense 3×3 blocks: three unknowns a node share one index.

`values` holds the entries (1,0), (2,0) and (2,1) inside each node, then the blocks, each row by row.
`indices` holds each block's first column. The sweeps are those of `rows`.
"""

import numpy as np
from numba import uint64

from parcg.arrays import Indices, Vector
from parcg.kernels.jit import ONE, ZERO, inline, kernel
from parcg.kernels.lanes import join, load, load_three, prefetch, repeat, split, store_three, total_of_three
from parcg.kernels.vectors import STRETCH, stretch_dot

TWO, THREE, SIX, NINE = (np.uint64(number) for number in (2, 3, 6, 9))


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
    return True


@kernel
def fill_blocks(
    indptr: Indices,
    indices: Indices,
    entries: Vector,
    block_indptr: Indices,
    block_indices: Indices,
    values: Vector,
) -> None:
    """Put each entry of the compressed rows in its place."""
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
def to_rows(
    block_indptr: Indices,
    block_indices: Indices,
    values: Vector,
    indptr: Indices,
    indices: Indices,
    entries: Vector,
) -> None:
    """Write the blocks out as compressed rows, padding included."""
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
def sweep(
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
    n, summed = uint64(len(p)), ZERO
    for node in range(n // THREE):
        i = node * THREE
        if advance and i >= (summed + ONE) * STRETCH + uint64(reach):
            parts[summed], summed = stretch_dot(p, z, summed), summed + ONE
        pi = load_three(p, i)
        if advance:
            store_three(x, i, load_three(x, i) + repeat(alpha) * pi)
            pi = load_three(z, i) + repeat(beta) * pi
            store_three(p, i, pi)
        p0, p1, p2, _ = split(pi)
        row0 = row1 = row2 = repeat(0.0)
        for block in range(uint64(indptr[node]), uint64(indptr[node + ONE])):
            j, k = uint64(indices[block]), n + block * NINE
            prefetch(values, k)
            a0, a1, a2 = load(values, k), load(values, k + THREE), load(values, k + SIX)
            pj = load_three(p, j)
            row0, row1, row2 = row0 + a0 * pj, row1 + a1 * pj, row2 + a2 * pj
            store_three(z, j, load_three(z, j) + (a0 * repeat(p0) + a1 * repeat(p1) + a2 * repeat(p2)))
        a10, a20, a21 = values[i], values[i + ONE], values[i + TWO]
        below0, below1 = total_of_three(row0), total_of_three(row1) + a10 * p0
        below2 = total_of_three(row2) + a20 * p0 + a21 * p1
        z0, z1 = below0 + diagonal[i] * p0, below1 + diagonal[i + ONE] * p1
        z2 = below2 + diagonal[i + TWO] * p2
        store_three(z, i, join(z0 + a10 * p1 + a20 * p2, z1 + a21 * p2, z2, 0.0))
    return summed


@kernel
def forward(
    indptr: Indices, indices: Indices, values: Vector, scale: Vector, r: Vector, alpha: float, z: Vector
) -> tuple[float, float]:
    n, rr, zz = uint64(len(r)), 0.0, 0.0
    for node in range(n // THREE):
        i = node * THREE
        ri = load_three(r, i) - repeat(alpha) * load_three(z, i)
        store_three(r, i, ri)
        row0 = row1 = row2 = repeat(0.0)
        for block in range(uint64(indptr[node]), uint64(indptr[node + ONE])):
            k, zj = n + block * NINE, load_three(z, uint64(indices[block]))
            prefetch(values, k)
            row0 += load(values, k) * zj
            row1 += load(values, k + THREE) * zj
            row2 += load(values, k + SIX) * zj
        r0, r1, r2, _ = split(ri)
        z0 = scale[i] * r0 - total_of_three(row0)
        z1 = scale[i + ONE] * r1 - total_of_three(row1) - values[i] * z0
        z2 = scale[i + TWO] * r2 - total_of_three(row2) - values[i + ONE] * z0 - values[i + TWO] * z1
        z[i], z[i + ONE], z[i + TWO] = z0, z1, z2
        rr += r0 * r0 + r1 * r1 + r2 * r2
        zz += z0 * z0 + z1 * z1 + z2 * z2
    return rr, zz


@kernel
def backward(indptr: Indices, indices: Indices, values: Vector, scale: Vector, z: Vector) -> None:
    n = uint64(len(z))
    node = n // THREE
    while node > ZERO:
        node -= ONE
        i = node * THREE
        z2 = z[i + TWO]
        z1 = z[i + ONE] - values[i + TWO] * z2
        z0 = z[i] - values[i + ONE] * z2 - values[i] * z1
        z[i], z[i + ONE], z[i + TWO] = scale[i] * z0, scale[i + ONE] * z1, scale[i + TWO] * z2
        block, first = uint64(indptr[node + ONE]), uint64(indptr[node])
        while block > first:
            block -= ONE
            j, k = uint64(indices[block]), n + block * NINE
            zj = load_three(z, j) - load(values, k + SIX) * repeat(z2)
            store_three(z, j, zj - load(values, k + THREE) * repeat(z1) - load(values, k) * repeat(z0))
