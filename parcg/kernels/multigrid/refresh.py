"""Numeric set-up of a level whose prolongator is reused. Matrices are in the BSR format of `block_rows`."""

from numba import uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inner, kernel, summing_kernel
from parcg.kernels.multigrid.block_rows import Side, collect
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
def sandwich(
    matrix: Arrays,
    picks: Indices,
    sides: tuple[Side, Side],
    ends: tuple[Vector, Vector],
    work: Vector,
    out: Vector,
) -> None:
    """Multiply by block-diagonal matrices on both sides: out[k] = ends[0][i]·values[picks[k]]·ends[1][j].

    Block k is at row i and column j. If `picks` is empty, values[k] is taken.
    """
    (indptr, indices, values), (left, right), (m, n) = matrix, ends, sides
    area = uint64(len(m) * len(n))
    for i in range(uint64(len(indptr) - 1)):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            source, j = uint64(picks[k]) if len(picks) else k, uint64(indices[k])
            if area == 1:
                out[k] = left[i] * values[source] * right[j]
                continue
            add_block_product(work, ZERO, 1.0, (left,), i, source, values, (m, m, n))
            add_block_product(work, ONE, 1.0, (work,), ZERO, j, right, (m, n, n))
            for c in range(area):
                out[k * area + c] = work[area + c]
                work[c] = work[area + c] = 0.0


@kernel
def known_product(
    left: Arrays, right: Arrays, sides: tuple[Side, Side, Side], sums: Vector, out: Arrays
) -> None:
    """Numeric phase of left·right, into the pattern of `out`. `sums` holds a zero block for each column."""
    (indptr, indices, values), area = out, uint64(len(sides[0]) * len(sides[2]))
    for i in range(uint64(len(indptr) - 1)):
        for k in range(uint64(left[0][i]), uint64(left[0][i + ONE])):
            middle = uint64(left[1][k])
            for e in range(uint64(right[0][middle]), uint64(right[0][middle + ONE])):
                add_block_product(sums, uint64(right[1][e]), 1.0, (left[2],), k, e, right[2], sides)
        collect(sums, area, 1.0, indices, values, uint64(indptr[i]), uint64(indptr[i + ONE]))


@kernel
def add_blocks(values: Vector, side: Side, places: Indices, mirrors: Indices, out: Vector) -> None:
    """Add block k to block places[k] of `out`, and, unless `mirrors` is empty, its adjoint to mirrors[k]."""
    m = uint64(len(side))
    for k in range(uint64(len(places))):
        for c in range(m * m):
            out[places[k] * m * m + c] += values[k * m * m + c]
        if len(mirrors):
            for a in range(m):
                for c in range(m):
                    out[(mirrors[k] * m + c) * m + a] += values[(k * m + a) * m + c].conjugate()
