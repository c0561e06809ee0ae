"""Set-up work on compressed rows of small dense blocks, each stored row by row, columns in any order.

A block's sides are passed as tuples of that length, which makes them constants to the compiler.
"""

import math

import numpy as np
from numba import int64, uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, inner, kernel
from parcg.kernels.multigrid.small_blocks import add_rows_of

Side = tuple[int, ...]


@kernel
def unfold(half: Arrays, diagonal: Vector, boundary: Indices, coupling: Arrays, out: Arrays) -> None:
    """Write out whole rows from a lower triangle, a diagonal, and an off-diagonal block."""
    indptr, indices, values = out
    (half_indptr, half_indices, lower), (far_indptr, far_indices, far) = half, coupling
    n = uint64(len(diagonal))
    for j in half_indices:
        indptr[j + ONE] += 1
    for m in range(uint64(len(boundary))):
        indptr[boundary[m] + ONE] += far_indptr[m + ONE] - far_indptr[m]
    total = ZERO
    for i in range(n):  # until the end, indptr[i + 1] is where row i's next entry goes
        length = uint64(indptr[i + ONE]) + uint64(half_indptr[i + ONE] - half_indptr[i]) + ONE
        at = total
        for k in range(uint64(half_indptr[i]), uint64(half_indptr[i + ONE])):
            j = half_indices[k]
            indices[at], values[at] = j, lower[k]
            mirror = indptr[j + ONE]
            indices[mirror], values[mirror], indptr[j + ONE] = i, lower[k].conjugate(), mirror + ONE
            at += ONE
        indices[at], values[at], indptr[i + ONE] = i, diagonal[i], at + ONE
        total += length
    for m in range(uint64(len(boundary))):
        for k in range(uint64(far_indptr[m]), uint64(far_indptr[m + ONE])):
            at = uint64(indptr[boundary[m] + ONE])
            indices[at], values[at], indptr[boundary[m] + ONE] = far_indices[k], far[k], at + ONE


@inline
def note_column(j: int, mark: int, marks: Indices, indices: Indices, count: int) -> int:
    """List column j if the row has not met it."""
    if marks[j] != mark:
        marks[j], indices[count] = mark, j
        count += ONE
    return count


@inline
def collect(
    sums: Vector, area: int, weight: float, indices: Indices, values: Vector, first: int, end: int
) -> None:
    """Move a row's blocks, times `weight`, out of `sums`, which is left zero."""
    for at in range(first, end):
        for c in range(area):
            values[at * area + c] = weight * sums[indices[at] * area + c]
            sums[indices[at] * area + c] = 0.0


@kernel
def product(
    left: tuple[Indices, Indices],
    left_values: Vector | None,
    right: Arrays,
    sides: tuple[Side, Side, Side],
    row: int,
    work: tuple[Indices, Vector],
    out: Arrays,
) -> int:
    """The rows of left·right from `row` on, while there is room. Returns the first that is not done.

    Without `left_values`, its blocks are identities. `work` has a mark and a block for each column, all zero.
    """
    indptr, indices, values = out
    (left_indptr, left_indices), (marks, sums) = left, work
    right_indptr, right_indices, right_values = right
    m, inside, n = uint64(len(sides[0])), uint64(len(sides[1])), uint64(len(sides[2]))
    count, shape = uint64(indptr[row]), (sides[1], sides[2])
    for i in range(uint64(row), uint64(len(left_indptr) - 1)):
        if count + uint64(len(marks)) >= uint64(len(indices)):
            return int64(i)
        for k in range(uint64(left_indptr[i]), uint64(left_indptr[i + ONE])):
            middle = uint64(left_indices[k])
            for e in range(uint64(right_indptr[middle]), uint64(right_indptr[middle + ONE])):
                j = uint64(right_indices[e])
                count = note_column(j, i + ONE, marks, indices, count)
                for a in range(m):
                    if left_values is None:
                        for c in range(n):
                            sums[(j * m + a) * n + c] += right_values[(e * m + a) * n + c]
                    else:
                        at, weights, block = (j * m + a) * n, (k * m + a) * inside, e * inside * n
                        add_rows_of(sums, at, 1.0, left_values, weights, right_values, block, shape, False)
        collect(sums, m * n, 1.0, indices, values, uint64(indptr[i]), count)
        indptr[i + ONE] = count
    return len(left_indptr) - 1


@kernel
def adjoint(given: Arrays, sides: tuple[Side, Side], out: Arrays) -> None:
    indptr, indices, values = out
    (old_indptr, old_indices, old_values), m, n = given, uint64(len(sides[0])), uint64(len(sides[1]))
    for j in old_indices:
        indptr[j + ONE] += 1
    total = ZERO
    for j in range(ONE, uint64(len(indptr))):
        indptr[j], total = total, total + uint64(indptr[j])
    for i in range(uint64(len(old_indptr) - 1)):
        for k in range(uint64(old_indptr[i]), uint64(old_indptr[i + ONE])):
            at = uint64(indptr[old_indices[k] + ONE])
            indices[at], indptr[old_indices[k] + ONE] = i, at + ONE
            for a in range(m):
                for c in range(n):
                    values[(at * n + c) * m + a] = old_values[(k * m + a) * n + c].conjugate()


@kernel
def factor_diagonal(matrix: Arrays, side: Side, noise: Vector, factors: Vector, inverses: Vector) -> None:
    """For each diagonal block, the triangular R with RᴴR = |block| and S = R⁻¹, both zero beforehand.

    An unknown whose pivot is within its `noise` depends on the others: its row of R and its column of S
    stay zero.
    """
    (indptr, indices, values), m = matrix, uint64(len(side))
    for i in range(uint64(len(indptr) - 1)):
        k, end, at = uint64(indptr[i]), uint64(indptr[i + ONE]), i * m * m
        while k < end and indices[k] != i:
            k += ONE
        for a in range(m if k < end else ZERO):
            pivot = values[(k * m + a) * m + a].real
            for b in range(a):
                pivot -= inner(factors[at + b * m + a], factors[at + b * m + a])
            if not abs(pivot) > noise[i * m + a]:
                continue
            root = math.sqrt(abs(pivot))
            factors[at + a * m + a], inverses[at + a * m + a] = root, 1.0 / root
            for c in range(a + ONE, m):
                total = values[(k * m + a) * m + c]
                for b in range(a):
                    total -= factors[at + b * m + a].conjugate() * factors[at + b * m + c]
                factors[at + a * m + c] = total / root
            for c in range(a):
                for b in range(c, a):
                    inverses[at + c * m + a] -= inverses[at + c * m + b] * factors[at + b * m + a] / root


@kernel
def scale(matrix: Arrays, sides: tuple[Side, Side], left: Vector, right: Vector | None) -> None:
    """Replace block (i, j) by left[i]ᴴ·block·right[j]. Both are upper triangular."""
    (indptr, indices, values), m, n = matrix, uint64(len(sides[0])), uint64(len(sides[1]))
    for i in range(uint64(len(indptr) - 1)):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j, at = uint64(indices[k]), k * m * n
            for back in range(m):  # from the last row, so that it can be done in place
                a = m - ONE - back
                for c in range(n):
                    total = 0.0
                    for b in range(a + ONE):
                        total += left[(i * m + b) * m + a].conjugate() * values[at + b * n + c]
                    values[at + a * n + c] = total
            if right is not None:
                for back in range(n):
                    c = n - ONE - back
                    for a in range(m):
                        total = 0.0
                        for b in range(c + ONE):
                            total += values[at + a * n + b] * right[(j * n + b) * n + c]
                        values[at + a * n + c] = total


@kernel
def take_columns(matrix: Arrays, area: Side, below: bool, out: Arrays) -> None:
    """Copy the blocks `below` the diagonal, or else those in ghost columns, numbered from the first ghost."""
    indptr, indices, values = out
    (old_indptr, old_indices, old_values), size = matrix, uint64(len(area))
    n, count = uint64(len(indptr) - 1), ZERO
    for i in range(n):
        first, stop = (ZERO, i) if below else (n, np.uint64(2**63))
        for k in range(uint64(old_indptr[i]), uint64(old_indptr[i + ONE])):
            if first <= old_indices[k] < stop:
                indices[count] = old_indices[k] - first
                for c in range(size):
                    values[count * size + c] = old_values[k * size + c]
                count += ONE
        indptr[i + ONE] = count
