"""Numeric set-up of a level whose prolongator is reused. Matrices are in the BSR format of `block_rows`."""

from numba import uint64

from parcg.arrays import Arrays, Vector
from parcg.kernels.compiling.jit import ONE, inner, kernel, summing_kernel
from parcg.kernels.multigrid.block_rows import Side
from parcg.kernels.multigrid.small_blocks import add_block_product


@summing_kernel
def count_drifted(matrix: Arrays, area: Side, old: Vector, factor: float, slight: float) -> int:
    """Count the rows in which some block differs from its `old` value by more than the ratio `factor`.

    Changes below `slight` times the row's largest off-diagonal block are ignored.
    """
    (indptr, indices, values), size, count = matrix, uint64(len(area)), 0
    allowed = (factor - 1) ** 2 / factor
    for i in range(uint64(len(indptr) - 1)):
        largest = worst = 0.0
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            squares = excess = 0.0
            for c in range(k * size, (k + ONE) * size):
                squares += inner(old[c], old[c])
                excess += inner(values[c] - old[c], values[c] - old[c]) - allowed * inner(values[c], old[c])
            largest, worst = max(largest, squares * (indices[k] != i)), max(worst, excess)
        count += worst > slight * slight * largest
    return count


@kernel
def scale_rows(left: Vector, matrix: Arrays, sides: tuple[Side, Side], out: Vector) -> None:
    """Add left[i] times each block of row i to that block of `out`."""
    (indptr, _, values), (m, n) = matrix, sides
    for i in range(uint64(len(indptr) - 1)):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            add_block_product(out, k, 1.0, (left,), i, k, values, (m, m, n))
