"""The smoothed prolongator P = (I − ωA)T, for a matrix with a unit diagonal in the format of `block_rows`.

The tentative prolongator T is given as each node's aggregate, which is negative if it has none, and its block
of modes. A row of A with more than `longest` entries is not smoothed. Entries of P below `tolerance` times
their row's largest are added to that of the node's own aggregate, so that P still reproduces the modes.
"""

from numba import uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, kernel, max
from parcg.kernels.multigrid.block_rows import Side, collect, note_column, squared_norm
from parcg.kernels.multigrid.small_blocks import add_block_product


@inline
def _truncate(indices: Indices, values: Vector, area: int, first: int, end: int, tolerance: float) -> int:
    """Add a row's small blocks to its first, and drop them. Returns the new end of the row."""
    largest, count = 0.0, first + ONE
    for k in range(first, end):
        largest = max(largest, squared_norm(values, k, area))
    for k in range(first + ONE, end):
        is_kept = squared_norm(values, k, area) > tolerance * tolerance * largest
        indices[count] = indices[k]
        for c in range(area):
            value = values[count * area + c] = values[k * area + c]
            values[first * area + c] += 0.0 if is_kept else value
        count += uint64(is_kept)
    return count


@kernel
def smooth_blocks(
    matrix: Arrays,
    T: tuple[Indices, Vector],
    sides: tuple[Side, Side],
    omega: float,
    longest: int,
    tolerance: float,
    work: tuple[Indices, Vector],
    out: Arrays,
) -> None:
    (indptr, indices, values), (aggregates, modes), (seen, sums) = out, T, work
    (a_indptr, a_indices, a_values), area, count = matrix, uint64(len(sides[0]) * len(sides[1])), ZERO
    for i in range(uint64(len(a_indptr) - 1)):
        if aggregates[i] >= 0:
            first, start, stop = count, uint64(a_indptr[i]), uint64(a_indptr[i + ONE])
            count = note_column(uint64(aggregates[i]), i + ONE, seen, indices, count)
            for k in range(start, stop if stop - start <= uint64(longest) else start):
                j = uint64(a_indices[k])
                if aggregates[j] >= 0:
                    column = uint64(aggregates[j])
                    count = note_column(column, i + ONE, seen, indices, count)
                    add_block_product(sums, column, 1.0, (a_values,), k, j, modes, (sides[0], *sides))
            collect(sums, area, -omega, indices, values, first, count)
            for c in range(area):
                values[first * area + c] += modes[i * area + c]
            count = _truncate(indices, values, area, first, count, tolerance)
        indptr[i + ONE] = count


@kernel
def smooth_scalars(
    matrix: Arrays,
    marks: Vector,
    T: tuple[Indices, Vector],
    omegas: tuple[float, float],
    few: int,
    longest: int,
    tolerance: float,
    work: tuple[Indices, Vector, Indices],
    out: Arrays,
) -> None:
    """For one unknown and one mode a node. The mode must be zero at the nodes that have no aggregate.

    Weak connections, whose `marks` are zero, are lumped onto the diagonal, which keeps P sparse. ω is divided
    by each row's absolute sum. It is omegas[1] in a row with more than `few` strong connections, and
    otherwise omegas[0]. work[2] has room for a row's strong connections, and one more.
    """
    (indptr, indices, values), (aggregates, mode), (seen, sums, strong) = out, T, work
    (a_indptr, a_indices, a_values), count = matrix, ZERO
    for i in range(uint64(len(a_indptr) - 1)):
        if aggregates[i] >= 0:
            own, start, stop = uint64(aggregates[i]), uint64(a_indptr[i]), uint64(a_indptr[i + ONE])
            length, image, absolute = ZERO, 0.0, 0.0
            for k in range(start, stop if stop - start <= uint64(longest) else start):
                image += a_values[k] * mode[a_indices[k]]
                strong[length] = k  # always written, to avoid an unpredictable branch
                length += uint64(marks[k] != 0)
            first, count = count, note_column(own, i + ONE, seen, indices, count)
            for e in range(length):
                j = a_indices[strong[e]]
                column, term = uint64(max(aggregates[j], 0)), a_values[strong[e]] * mode[j]
                count = note_column(column, i + ONE, seen, indices, count)
                sums[column] += term
                absolute += abs(term)
            step = omegas[1] if length > uint64(few) else omegas[0]
            step *= abs(mode[i]) / max(2 * absolute, 0.5 * abs(mode[i]), 1e-300)
            sums[own] = 0.0
            count = _end_row(sums, step, mode[i] - step * image, tolerance, indices, values, first, count)
        indptr[i + ONE] = count


@inline
def _end_row(
    sums: Vector,
    step: float,
    total: float,
    tolerance: float,
    indices: Indices,
    values: Vector,
    first: int,
    end: int,
) -> int:
    """`collect` and `_truncate` for scalars. The row's first entry is what makes it sum to `total`."""
    untruncated, largest, count = total, 0.0, first + ONE
    for k in range(first + ONE, end):
        value = values[k] = -step * sums[indices[k]]
        sums[indices[k]], untruncated, largest = 0.0, untruncated - value, max(largest, abs(value))
    least = tolerance * max(largest, abs(untruncated))
    for k in range(first + ONE, end):
        value = values[count] = values[k]
        indices[count], is_kept = indices[k], abs(value) > least
        total -= value * is_kept
        count += uint64(is_kept)
    values[first] = total
    return count
