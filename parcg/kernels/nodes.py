"""A real, strictly lower triangle in dense 3×3 blocks: three unknowns a node share one index.

`values` holds the entries (1,0), (2,0) and (2,1) inside each node, then the blocks, each row by row.
`indices` holds each block's first column. The sweeps are those of `rows`.
"""

import numpy as np
from numba import uint64

from parcg.arrays import Indices, Vector
from parcg.kernels.jit import ONE, ZERO, inline, inner, kernel
from parcg.kernels.lanes import join, load, split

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
    lower: Vector,
    upper: Vector | None,
    diagonal: Vector,
    p: Vector,
    z: Vector,
    advance: bool,
    x: Vector,
    alpha: float,
    beta: float,
) -> float:
    n, pz = uint64(len(p)), 0.0
    for node in range(n // THREE):
        i = node * THREE
        if advance:
            for m in range(THREE):
                x[i + m] += alpha * p[i + m]
                p[i + m] = z[i + m] + beta * p[i + m]
        p0, p1, p2 = p[i], p[i + ONE], p[i + TWO]
        below0, below1, below2 = 0.0, lower[i] * p0, lower[i + ONE] * p0 + lower[i + TWO] * p1
        for block in range(uint64(indptr[node]), uint64(indptr[node + ONE])):
            for m in range(THREE):
                j, k = indices[block] + m, n + block * NINE + m
                a0, a1, a2, pj = lower[k], lower[k + THREE], lower[k + SIX], p[j]
                below0, below1, below2 = below0 + a0 * pj, below1 + a1 * pj, below2 + a2 * pj
                if upper is not None:
                    a0, a1, a2 = upper[k], upper[k + THREE], upper[k + SIX]
                z[j] = z[j] + a0 * p0 + a1 * p1 + a2 * p2
        z0 = below0 + diagonal[i] * p0
        z1 = below1 + diagonal[i + ONE] * p1
        z2 = below2 + diagonal[i + TWO] * p2
        pz += inner(p0, below0 + z0) + inner(p1, below1 + z1) + inner(p2, below2 + z2)
        a0, a1, a2 = lower[i], lower[i + ONE], lower[i + TWO]
        if upper is not None:
            a0, a1, a2 = upper[i], upper[i + ONE], upper[i + TWO]
        z[i], z[i + ONE], z[i + TWO] = z0 + a0 * p1 + a1 * p2, z1 + a2 * p2, z2
    return pz


@kernel
def forward(
    indptr: Indices, indices: Indices, values: Vector, scale: Vector, r: Vector, alpha: float, z: Vector
) -> tuple[float, float]:
    n, rr, zz = uint64(len(r)), 0.0, 0.0
    for node in range(n // THREE):
        i = node * THREE
        r0 = r[i] = r[i] - alpha * z[i]
        r1 = r[i + ONE] = r[i + ONE] - alpha * z[i + ONE]
        r2 = r[i + TWO] = r[i + TWO] - alpha * z[i + TWO]
        row0 = row1 = row2 = join(0.0, 0.0, 0.0, 0.0)
        for block in range(uint64(indptr[node]), uint64(indptr[node + ONE])):
            j, k = uint64(indices[block]), n + block * NINE
            zj = join(z[j], z[j + ONE], z[j + TWO], 0.0)
            row0 += load(values, k) * zj
            row1 += load(values, k + THREE) * zj
            row2 += load(values, k + SIX) * zj
        a, b, c, _ = split(row0)
        z0 = z[i] = scale[i] * r0 - (a + b + c)
        a, b, c, _ = split(row1)
        z1 = z[i + ONE] = scale[i + ONE] * r1 - (a + b + c) - values[i] * z0
        a, b, c, _ = split(row2)
        z2 = z[i + TWO] = scale[i + TWO] * r2 - (a + b + c) - values[i + ONE] * z0 - values[i + TWO] * z1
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
        all0, all1, all2 = join(z0, z0, z0, z0), join(z1, z1, z1, z1), join(z2, z2, z2, z2)
        block, first = uint64(indptr[node + ONE]), uint64(indptr[node])
        while block > first:
            block -= ONE
            j, k = uint64(indices[block]), n + block * NINE
            a, b, c, _ = split(
                load(values, k + SIX) * all2 + load(values, k + THREE) * all1 + load(values, k) * all0
            )
            z[j] -= a
            z[j + ONE] -= b
            z[j + TWO] -= c
