"""Multigrid's set-up on BSR matrices. Each block is stored row by row, and columns need not be sorted.

A block dimension m is passed as a `Side`: a tuple of length m. Numba compiles a kernel anew for each length,
and so treats m as a constant. An `area` is a `Side` whose length is the number of entries in a block.
If `side` is an argument, a branch on `len(side)` is resolved before compiling, and the other is not compiled.

A kernel that fills `upper` orders each row: first the diagonal block, then those below it and those in ghost
columns, and from position upper[i] on those above it.
"""

import math

from numba import int64, uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, inner, kernel
from parcg.kernels.compiling.simd import LINE, prefetch_here
from parcg.kernels.multigrid.small_blocks import add_block_product

Side = tuple[int, ...]


@kernel
def unfold(half: Arrays, diagonal: Vector, coupling: Arrays, side: Side, out: Arrays, upper: Indices) -> None:
    """Build full rows from the on-rank strictly lower triangle and diagonal, and the off-rank `coupling`."""
    indptr, indices, values = out
    (half_indptr, half_indices, lower), (off_indptr, off_indices, off_values) = half, coupling
    n, m = uint64(len(indptr) - 1), uint64(len(side))
    for i in range(n):
        below = ZERO
        for k in range(uint64(half_indptr[i]), uint64(half_indptr[i + ONE])):
            below += uint64(half_indices[k] != i)
            indptr[half_indices[k] + ONE] += 1
        indptr[i + ONE] = below + ONE + uint64(off_indptr[i + ONE] - off_indptr[i])
    total = ZERO
    for i in range(n):  # until the end, indptr[i + 1] is where row i's next entry goes
        own, at, total = total, total + ONE, total + uint64(indptr[i + ONE])
        indices[own] = i
        for a in range(m):
            for c in range(m):
                values[(own * m + a) * m + c] = diagonal[i * m + a] if a == c else 0.0
        for k in range(uint64(half_indptr[i]), uint64(half_indptr[i + ONE])):
            j = uint64(half_indices[k])
            if len(side) > 1 and j == i:
                for a in range(m):
                    for c in range(a):
                        value = values[(own * m + a) * m + c] = lower[(k * m + a) * m + c]
                        values[(own * m + c) * m + a] = value.conjugate()
                continue
            mirror = uint64(indptr[j + ONE])
            prefetch_here(indices, mirror + LINE)
            prefetch_here(values, mirror * m * m + LINE)
            indices[at], indices[mirror], indptr[j + ONE] = j, i, mirror + ONE
            for a in range(m):
                for c in range(m):
                    value = values[(at * m + a) * m + c] = lower[(k * m + a) * m + c]
                    values[(mirror * m + c) * m + a] = value.conjugate()
            at += ONE
        for k in range(uint64(off_indptr[i]), uint64(off_indptr[i + ONE])):
            indices[at] = off_indices[k]
            for c in range(m * m):
                values[at * m * m + c] = off_values[k * m * m + c]
            at += ONE
        upper[i] = indptr[i + ONE] = at


@kernel
def breadth_first(graph: tuple[Indices, Indices], order: Indices, new: Indices) -> None:
    """Put this rank's nodes in breadth-first `order`. `new`, initially zero, gets the inverse permutation."""
    (indptr, indices), n, done, count = graph, uint64(len(order)), ZERO, ZERO
    for start in range(n):
        if not new[start]:
            order[count], new[start], count = start, count + ONE, count + ONE
        while done < count:
            for k in range(uint64(indptr[order[done]]), uint64(indptr[order[done] + ONE])):
                if indices[k] < n and not new[indices[k]]:
                    order[count], new[indices[k]], count = indices[k], count + ONE, count + ONE
            done += ONE
    for i in range(n):
        new[i] -= ONE


@kernel
def permute(matrix: Arrays, area: Side, order: Indices, new: Indices, out: Arrays, upper: Indices) -> None:
    """Copy the rows in the given `order`, and renumber column j as new[j].

    A row that has no diagonal block gets a zero one.
    """
    (old_indptr, old_indices, old_values), (indptr, indices, values) = matrix, out
    size, n, count = uint64(len(area)), uint64(len(order)), ZERO
    for i in range(n):
        start, stop = uint64(old_indptr[order[i]]), uint64(old_indptr[order[i] + ONE])
        own = start
        while own < stop and old_indices[own] != order[i]:
            own += ONE
        indices[count] = i
        for c in range(size):
            values[count * size + c] = old_values[own * size + c] if own < stop else 0.0
        front, count = count + ONE, count + (stop - start) + uint64(own == stop)
        back = count - ONE
        for k in range(start, stop):
            if k != own:
                j = uint64(new[old_indices[k]])
                is_upper = uint64((i < j) & (j < n))
                at = front + is_upper * (back - front)
                front, back, indices[at] = front + ONE - is_upper, back - is_upper, j
                for c in range(size):
                    values[at * size + c] = old_values[k * size + c]
        upper[i], indptr[i + ONE] = front, count


@inline
def squared_norm(values: Vector, k: int, area: int) -> float:
    """Of block k."""
    total = 0.0
    for c in range(area):
        total += inner(values[k * area + c], values[k * area + c])
    return total


@inline
def note_column(j: int, mark: int, marks: Indices, indices: Indices, count: int) -> int:
    """Append column j to the current row, unless `marks` shows it is there. Returns the new count.

    It is always written, to avoid an unpredictable branch, so `indices` needs room for one more.
    """
    indices[count] = j
    count += uint64(marks[j] != mark)
    marks[j] = mark
    return count


@inline
def collect(
    sums: Vector, area: int, weight: float, indices: Indices, values: Vector, first: int, end: int
) -> None:
    """Move a row's blocks, times `weight`, from the dense accumulator `sums` to `values`, and zero it."""
    for at in range(first, end):
        for c in range(area):
            values[at * area + c] = weight * sums[indices[at] * area + c]
            sums[indices[at] * area + c] = 0.0


@kernel
def product(
    left: Arrays,
    right: Arrays,
    sides: tuple[Side, Side, Side],
    row: int,
    work: tuple[Indices, Vector],
    out: Arrays,
) -> int:
    """Compute the rows of left·right from `row` on, until `out` is full. Returns the first row not computed.

    `work` holds a marker and an accumulator block for each column, all zero.
    """
    indptr, indices, values = out
    (left_indptr, left_indices, left_values), (marks, sums) = left, work
    right_indptr, right_indices, right_values = right
    count, area = uint64(indptr[row]), uint64(len(sides[0]) * len(sides[2]))
    for i in range(uint64(row), uint64(len(left_indptr) - 1)):
        if count + uint64(len(marks)) >= uint64(len(indices)):
            return int64(i)
        for k in range(uint64(left_indptr[i]), uint64(left_indptr[i + ONE])):
            middle = uint64(left_indices[k])
            for e in range(uint64(right_indptr[middle]), uint64(right_indptr[middle + ONE])):
                j = uint64(right_indices[e])
                count = note_column(j, i + ONE, marks, indices, count)
                add_block_product(sums, j, 1.0, (left_values,), k, e, right_values, sides)
        collect(sums, area, 1.0, indices, values, uint64(indptr[i]), count)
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
    """Cholesky of each diagonal block: `factors` gets R, with RᴴR = block, and `inverses` gets S = R⁻¹.

    Pivots are taken in absolute value. If one is at most its `noise`, or zero if that is empty, that unknown
    depends linearly on the others, and its row of R and its column of S are zero.
    """
    (indptr, indices, values), m = matrix, uint64(len(side))
    for i in range(uint64(len(indptr) - 1)):
        k, end, at = uint64(indptr[i]), uint64(indptr[i + ONE]), i * m * m
        while k < end and indices[k] != i:
            k += ONE
        for c in range(m * m):
            factors[at + c] = inverses[at + c] = 0.0
        for a in range(m if k < end else ZERO):
            pivot = values[(k * m + a) * m + a].real
            if len(side) > 1:
                for b in range(a):
                    pivot -= inner(factors[at + b * m + a], factors[at + b * m + a])
            if not abs(pivot) > (noise[i * m + a] if len(noise) else 0.0):
                continue
            root = math.sqrt(abs(pivot))
            factors[at + a * m + a], inverses[at + a * m + a] = root, 1.0 / root
            if len(side) == 1:
                continue
            for c in range(a + ONE, m):
                total = values[(k * m + a) * m + c]
                for b in range(a):
                    total -= factors[at + b * m + a].conjugate() * factors[at + b * m + c]
                factors[at + a * m + c] = total / root
            for c in range(a):
                for b in range(c, a):
                    inverses[at + c * m + a] -= inverses[at + c * m + b] * factors[at + b * m + a] / root


@kernel
def scale(matrix: Arrays, height: Side, width: Side, left: Vector, right: Vector) -> None:
    """Replace block (i, j) by left[i]ᴴ·block·right[j]. Both are upper triangular; `right` may be empty."""
    (indptr, indices, values), m, n = matrix, uint64(len(height)), uint64(len(width))
    for i in range(uint64(len(indptr) - 1)):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j, at = uint64(indices[k]), k * m * n
            if len(height) == 1 and len(width) == 1:
                value = left[i].conjugate() * values[k]
                values[k] = value * right[j] if len(right) else value
                continue
            for back in range(m):  # from the last row, so that it can be done in place
                a = m - ONE - back
                for c in range(n):
                    total = 0.0
                    for b in range(a + ONE):
                        total += left[(i * m + b) * m + a].conjugate() * values[at + b * n + c]
                    values[at + a * n + c] = total
            if len(right):
                for back in range(n):
                    c = n - ONE - back
                    for a in range(m):
                        total = 0.0
                        for b in range(c + ONE):
                            total += values[at + a * n + b] * right[(j * n + b) * n + c]
                        values[at + a * n + c] = total


@kernel
def row_squares(matrix: Arrays, side: Side, out: Vector) -> None:
    """Add the squared norm of each scalar row to `out`."""
    (indptr, _, values), m = matrix, uint64(len(side))
    for i in range(uint64(len(indptr) - 1)):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            for a in range(m):
                total = 0.0
                for c in range((k * m + a) * m, (k * m + a + ONE) * m):
                    total += inner(values[c], values[c])
                out[i * m + a] += total


@kernel
def split_rows(
    matrix: Arrays, side: Side, masses: Vector, lower: Arrays, rest: Arrays, sizes: Vector
) -> None:
    """Copy the blocks below the diagonal to `lower`, and the others to `rest`.

    sizes[i] is the sum of the norms of row i's off-diagonal blocks, each weighted by masses[j]/masses[i].
    """
    (indptr, indices, values), m = matrix, uint64(len(side))
    for i in range(uint64(len(sizes))):
        lower[0][i + ONE], rest[0][i + ONE], total = lower[0][i], rest[0][i], 0.0
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j, squares = uint64(indices[k]), 0.0
            out_indptr, out_indices, out_values = lower if j < i else rest
            at = uint64(out_indptr[i + ONE])
            out_indices[at], out_indptr[i + ONE] = j, at + ONE
            for c in range(m * m):
                value = out_values[at * m * m + c] = values[k * m * m + c]
                squares += inner(value, value)
            total += math.sqrt(squares / m) * masses[j] * (j != i)
        sizes[i] = total / masses[i] if masses[i] else 0.0
