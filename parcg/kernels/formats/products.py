"""Products with general sparse rows, and with a matrix of dense diagonal blocks."""

from numba import uint64

from parcg.arrays import Indices, Vector
from parcg.kernels.compiling.jit import ONE, kernel, min, strict_kernel, summing_kernel, times
from parcg.kernels.vectors import STRETCH, stretch_dot


@strict_kernel
def multiply_rows(indptr: Indices, indices: Indices, values: Vector, x: Vector, y: Vector) -> None:
    """y = Ax, each row summed from left to right, as a reproducible product needs."""
    for i in range(uint64(len(y))):
        total = 0.0
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            total += times(values[k], x[indices[k]])
        y[i] = total


@kernel
def add_rows(rows: Indices, indptr: Indices, indices: Indices, values: Vector, x: Vector, y: Vector) -> None:
    """y += Ax, where A stores only the listed `rows`."""
    for m in range(uint64(len(rows))):
        total = 0.0
        for k in range(uint64(indptr[m]), uint64(indptr[m + ONE])):
            total += values[k] * x[indices[k]]
        y[rows[m]] += total


@summing_kernel
def finish_spmv(
    changed: Indices,
    indptr: Indices,
    indices: Indices,
    values: Vector,
    parts: Vector,
    ghosts: Vector,
    p: Vector,
    z: Vector,
    summed: int,
) -> float:
    """Add the off-diagonal block's product to the rows `changed` of z, and return p·z.

    The first `summed` of `parts` are the SpMV's partial sums of p·z. Those with no changed row are reused.
    """
    add_rows(changed, indptr, indices, values, ghosts, z)
    total, last = 0.0, uint64(len(parts))
    for row in changed:
        if row // STRETCH != last and row // STRETCH < uint64(summed):
            last = row // STRETCH
            parts[last] = stretch_dot(p, z, last)
    for stretch in range(uint64(summed), uint64(len(parts))):
        parts[stretch] = stretch_dot(p, z, stretch)
    for stretch in range(uint64(len(parts))):
        total += parts[stretch]
    return total


@kernel
def multiply_adjoint(
    rows: Indices | None, indptr: Indices, indices: Indices, values: Vector, x: Vector, y: Vector
) -> None:
    """y = Aᴴx, where A stores only the listed `rows`, or all rows if that is None."""
    for j in range(uint64(len(y))):
        y[j] = 0.0
    for m in range(uint64(len(indptr) - 1)):
        xi = x[m] if rows is None else x[rows[m]]
        for k in range(uint64(indptr[m]), uint64(indptr[m + ONE])):
            y[indices[k]] += values[k].conjugate() * xi


@kernel
def add_differences(places: Indices, pairs: Vector, adjoint: bool, x: Vector, y: Vector) -> None:
    """y += Ex or Eᴴx, where E has the entry pairs[m, 0] − pairs[m, 1] at the row and column places[m]."""
    for m in range(uint64(len(pairs))):
        i, j, difference = places[m, 0], places[m, 1], pairs[m, 0] - pairs[m, 1]
        if adjoint:
            y[j] += difference.conjugate() * x[i]
        else:
            y[i] += difference * x[j]


@kernel
def multiply_blocks(blocks: Vector, x: Vector, y: Vector) -> None:
    """y = Ax, for a block-diagonal A whose last block may reach past the end."""
    n, size = uint64(len(x)), uint64(blocks.shape[1])
    for block in range(uint64(len(blocks))):
        first = block * size
        count = min(size, n - first)
        for i in range(count):
            total = 0.0
            for j in range(count):
                total += blocks[block, i, j] * x[first + j]
            y[first + i] = total
