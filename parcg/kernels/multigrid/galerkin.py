"""The stages of PᴴAP, in the format of `block_rows`."""

from numba import int64, uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, kernel, min
from parcg.kernels.compiling.simd import FOUR, LINE, prefetch_here
from parcg.kernels.multigrid.block_rows import Side, collect, note_column
from parcg.kernels.multigrid.small_blocks import add_adjoint_block_product

Pattern = tuple[Indices, Indices]
_NONZERO = 1e-200  # added to each sum, so that a zero always means that the column is not yet in the row


@inline
def _accumulate(j: int, term: float, RA: Vector, listed: Indices, length: int) -> int:
    """RA[j] += term, and list j if it is new. Returns the new length of the list."""
    listed[length], so_far = j, RA[j]  # always written, to avoid an unpredictable branch
    RA[j] = (so_far + term) + _NONZERO
    return length + uint64(so_far == 0)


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
    part: tuple[Indices, float],
    P: Arrays,
    between: tuple[Indices, Vector],
    terms: tuple[Indices, Vector],
    row: int,
    work: tuple[Indices, Vector],
    out: Arrays,
) -> int:
    """Like `block_rows.product`, for RAP with scalar entries.

    Row i of A ends at part[0][i], and its first entry is multiplied by part[1].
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
            start, stop = uint64(A[0][middle]), uint64(part[0][middle])
            if start < stop:
                length = _accumulate(A[1][start], part[1] * weight * A[2][start], RA, listed, length)
            for e in range(start + ONE, stop):
                length = _accumulate(A[1][e], weight * A[2][e], RA, listed, length)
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
def block_triple_product(
    R: Arrays,
    A: Arrays,
    part: tuple[Indices, float],
    P: Arrays,
    sides: tuple[Side, Side],
    between: tuple[Indices, Indices, Vector],
    row: int,
    work: tuple[Indices, Vector],
    out: Arrays,
) -> int:
    """`triple_product` for a P with blocks of these `sides`. R's values are the positions of P's blocks.

    `between` holds the adjoint of one row of RA, whose blocks have P's shape, which suits SIMD: where each
    column is in it, initially zero, and then its columns and its blocks, counted from one.
    """
    (indptr, indices, values), (marks, sums), (slots, listed, RA), (m, n) = out, work, between, sides
    count, area = uint64(indptr[row]), uint64(len(m) * len(n))
    for i in range(uint64(row), uint64(len(R[0]) - 1)):
        if count + uint64(len(marks)) >= uint64(len(indices)):
            return int64(i)
        end = ONE
        for k in range(uint64(R[0][i]), uint64(R[0][i + ONE])):
            middle, block, factor = uint64(R[1][k]), uint64(R[2][k]), part[1]
            for e in range(uint64(A[0][middle]), uint64(part[0][middle])):
                j = listed[end] = A[1][e]
                is_new = uint64(slots[j] == 0)
                slot = slots[j] = uint64(slots[j]) + is_new * end
                add_adjoint_block_product(RA, slot, factor, (A[2],), e, block, P[2], (m, m, n))
                end, factor = end + is_new, 1.0
        for slot in range(ONE, end):
            middle = uint64(listed[slot])
            for e in range(uint64(P[0][middle]), uint64(P[0][middle + ONE])):
                count = note_column(P[1][e], i + ONE, marks, indices, count)
                add_adjoint_block_product(sums, uint64(P[1][e]), 1.0, (RA,), slot, e, P[2], (n, m, n))
            slots[middle] = 0
        for c in range(end * area):
            RA[c] = 0.0
        collect(sums, uint64(len(n) * len(n)), 1.0, indices, values, uint64(indptr[i]), count)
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
    upper: Indices,
) -> None:
    """Each row of `out` is the sum of a row of C, of that row of Cᴴ, and of the `picks` among `received`.

    The rows of C begin at `first`. `mirrors` is C's pattern transposed, with positions in C for values. It
    has a row for each column of the result, and C's columns beyond those count from zero again.
    The rows are ordered for `upper`, as in `block_rows`. `work` is as for its `product`, and then a list.
    """
    (indptr, indices, values), (marks, sums, listed), m = out, work, uint64(len(side))
    area, width, count = m * m, uint64(len(mirrors[0]) - 1), ZERO
    for row in range(uint64(len(indptr) - 1)):
        i = uint64(first) + row
        length = note_column(i, i + ONE, marks, listed, ZERO)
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
            is_upper = uint64((i < j) & (j < uint64(len(upper))))
            at = front + is_upper * (back - front)
            front, back, indices[at] = front + ONE - is_upper, back - is_upper, j
            for c in range(area):
                values[at * area + c], sums[j * area + c] = sums[j * area + c], 0.0
        upper[row], indptr[row + ONE] = front, count


@kernel
def count_entries(rows: Indices, R: Pattern, A: Pattern, P: Pattern, seen: Indices) -> tuple[int, int]:
    """The entries in these rows of RAP, and their terms. `seen`, initially zero, is as long as P is wide."""
    count = terms = 0
    for i in rows:
        for k in range(uint64(R[0][i]), uint64(R[0][i + ONE])):
            for e in range(uint64(A[0][R[1][k]]), uint64(A[0][R[1][k] + ONE])):
                for c in range(uint64(P[0][A[1][e]]), uint64(P[0][A[1][e] + ONE])):
                    count, terms = count + (seen[P[1][c]] != i + ONE), terms + 1
                    seen[P[1][c]] = i + ONE
    return count, terms
