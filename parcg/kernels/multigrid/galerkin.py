"""The stages of PᴴAP, in the format of `block_rows`."""

from numba import int64, uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, kernel
from parcg.kernels.compiling.simd import FOUR, LINE, prefetch_here
from parcg.kernels.multigrid.block_rows import Side, collect, note_column

Pattern = tuple[Indices, Indices]
_MET = 1e-200  # added to each sum, so that a zero always means that the column is not yet in the row


@kernel
def take_half(matrix: Arrays, area: Side, out: Arrays) -> None:
    """Copy the blocks below the diagonal and those in ghost columns, and half of those on the diagonal."""
    (indptr, indices, values), size, count = matrix, uint64(len(area)), ZERO
    n = uint64(len(indptr) - 1)
    for i in range(n):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j = uint64(indices[k])
            is_taken = (j <= i) | (j >= n)
            if size == 1 or is_taken:  # a scalar is always written, to avoid an unpredictable branch
                out[1][count] = j
                for c in range(size):
                    out[2][count * size + c] = values[k * size + c] * (0.5 if j == i else 1.0)
                count += uint64(is_taken)
        out[0][i + ONE] = count


@inline
def _append_row(P: Arrays, row: int, weight: float, terms: tuple[Indices, Vector], count: int) -> int:
    """Append `weight` times a row of P to the `count` terms. Returns the new count."""
    (indptr, indices, values), (columns, products) = P, terms
    first, end, done = uint64(indptr[row]), uint64(indptr[row + ONE]), ZERO
    # Most rows have up to four entries. To copy four in any case is cheaper than to mispredict the length.
    if first + FOUR <= uint64(len(indices)):
        for c in range(FOUR):
            columns[count + c], products[count + c] = indices[first + c], weight * values[first + c]
        done = FOUR
    while first + done < end:
        columns[count + done], products[count + done] = indices[first + done], weight * values[first + done]
        done += ONE
    return count + (end - first)


@kernel
def triple_product(
    R: Arrays,
    A: Arrays,
    P: Arrays,
    between: tuple[Indices, Vector],
    terms: tuple[Indices, Vector],
    row: int,
    work: tuple[Indices, Vector],
    out: Arrays,
) -> int:
    """Like `block_rows.product`, for RAP with scalar entries.

    `between`, initially zero, accumulates one row of RA. `terms` has room for P's entries and four more.
    """
    (indptr, indices, values), (marks, sums), (listed, RA) = out, work, between
    count = uint64(indptr[row])
    for i in range(uint64(row), uint64(len(R[0]) - 1)):
        if count + uint64(len(marks)) >= uint64(len(indices)):
            return int64(i)
        length = ZERO
        for k in range(uint64(R[0][i]), uint64(R[0][i + ONE])):
            ahead = uint64(A[0][R[1][min(k + FOUR, uint64(len(R[1]) - 1))]])
            prefetch_here(A[1], ahead)
            prefetch_here(A[2], ahead)
            prefetch_here(A[2], ahead + LINE)
            middle, weight = uint64(R[1][k]), R[2][k]
            for e in range(uint64(A[0][middle]), uint64(A[0][middle + ONE])):
                j = listed[length] = A[1][e]  # always written, to avoid an unpredictable branch
                so_far = RA[j]
                length += uint64(so_far == 0)
                RA[j] = (so_far + weight * A[2][e]) + _MET
        appended = ZERO
        for k in range(length):
            middle = uint64(listed[k])
            weight, RA[middle] = RA[middle], 0.0
            appended = _append_row(P, middle, weight, terms, appended)
        for e in range(appended):
            j = terms[0][e]
            count = note_column(j, i + ONE, marks, indices, count)
            sums[j] += terms[1][e]
        collect(sums, ONE, 1.0, indices, values, uint64(indptr[i]), count)
        indptr[i + ONE] = count
    return len(R[0]) - 1


@kernel
def add_up(
    C: Arrays,
    mirrors: Arrays,
    received: Arrays,
    picks: Pattern,
    side: Side,
    first: int,
    work: tuple[Indices, Vector, Indices],
    out: Arrays,
) -> None:
    """Each row of `out` is the sum of a row of C, of that row of Cᴴ, and of the `picks` among `received`.

    The rows of C begin at `first`. `mirrors` is C's pattern transposed, with positions in C for values. It
    has a row for each column of the result, and C's columns beyond those count from zero again.
    A row's entries below the diagonal come first. `work` is as for `block_rows.product`, and then a list.
    """
    (indptr, indices, values), (marks, sums, listed), m = out, work, uint64(len(side))
    area, width, count = m * m, uint64(len(mirrors[0]) - 1), ZERO
    for row in range(uint64(len(indptr) - 1)):
        i, length = uint64(first) + row, ZERO
        for k in range(uint64(C[0][i]), uint64(C[0][i + ONE])):
            j = min(uint64(C[1][k]), uint64(C[1][k]) - width)  # unsigned, so a negative one is the larger
            length = note_column(j, i + ONE, marks, listed, length)
            for c in range(area):
                sums[j * area + c] += C[2][k * area + c]
        for e in range(uint64(mirrors[0][i]), uint64(mirrors[0][i + ONE])):
            j, k = uint64(mirrors[1][e]), uint64(mirrors[2][e])
            length = note_column(j, i + ONE, marks, listed, length)
            for a in range(m):
                for c in range(m):
                    sums[(j * m + a) * m + c] += C[2][(k * m + c) * m + a].conjugate()
        for e in range(uint64(picks[0][row]), uint64(picks[0][row + ONE])):
            for k in range(uint64(received[0][picks[1][e]]), uint64(received[0][picks[1][e] + ONE])):
                j = uint64(received[1][k])
                length = note_column(j, i + ONE, marks, listed, length)
                for c in range(area):
                    sums[j * area + c] += received[2][k * area + c]
        front, count = count, count + length
        back = count - ONE
        for e in range(length):
            j = uint64(listed[e])
            is_below = uint64(j < i)
            at = back + is_below * (front - back)
            front, back, indices[at] = front + is_below, back + is_below - ONE, j
            for c in range(area):
                values[at * area + c], sums[j * area + c] = sums[j * area + c], 0.0
        indptr[row + ONE] = count


@kernel
def count_entries(rows: Indices, R: Pattern, A: Pattern, P: Pattern, seen: Indices) -> int:
    """Count the entries in these rows of RAP. `seen`, initially zero, has one for each of P's columns."""
    count = 0
    for i in rows:
        for k in range(uint64(R[0][i]), uint64(R[0][i + ONE])):
            for e in range(uint64(A[0][R[1][k]]), uint64(A[0][R[1][k] + ONE])):
                for c in range(uint64(P[0][A[1][e]]), uint64(P[0][A[1][e] + ONE])):
                    count += seen[P[1][c]] != i + ONE
                    seen[P[1][c]] = i + ONE
    return count
