"""Take a rank's rows apart: its own columns, first … stop − 1, and those of other ranks."""

import math

from numba import int64, uint64

from parcg.arrays import Indices, Vector
from parcg.kernels.jit import ONE, ZERO, inline, kernel

SOUND, UNSORTED, MALFORMED = 0, 1, 2


@kernel
def survey(indptr: Indices, indices: Indices, width: int, first: int, stop: int) -> tuple[int, int, int, int]:
    """The state of the rows, and how many entries are below, on and outside the block's diagonal."""
    state, below, on, outside = SOUND, 0, 0, 0
    for i in range(uint64(len(indptr) - 1)):
        if not 0 <= indptr[i] <= indptr[i + ONE] <= len(indices):
            return MALFORMED, 0, 0, 0
        previous, own = -1, first + int64(i)
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j = int64(indices[k])
            if j <= previous or j >= width:
                if not 0 <= j < width:
                    return MALFORMED, 0, 0, 0
                state = UNSORTED
            previous = j
            below += (first <= j) & (j < own)
            on += j == own
            outside += (j < first) | (j >= stop)
    return state, below, on, outside


@kernel
def take_outside(
    indptr: Indices,
    indices: Indices,
    values: Vector,
    first: int,
    stop: int,
    rows: Indices,
    columns: Indices,
    entries: Vector,
) -> None:
    """List the entries in other ranks' columns."""
    count = ZERO
    for i in range(uint64(len(indptr) - 1)):
        start, end = uint64(indptr[i]), uint64(indptr[i + ONE])
        if start < end and (indices[start] < first or indices[end - ONE] >= stop):
            for k in range(start, end):
                if not first <= indices[k] < stop:
                    rows[count], columns[count], entries[count] = i, indices[k], values[k]
                    count += ONE


@kernel
def take_inside(
    indptr: Indices,
    indices: Indices,
    values: Vector,
    first: int,
    stop: int,
    own_indptr: Indices,
    own_indices: Indices,
    own_values: Vector,
) -> None:
    """Copy the entries in this rank's columns, with local numbers."""
    count = ZERO
    for i in range(uint64(len(indptr) - 1)):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            if first <= indices[k] < stop:
                own_indices[count], own_values[count] = indices[k] - first, values[k]
                count += ONE
        own_indptr[i + ONE] = count


@inline
def _defect(a: complex, b: complex, di: float, dj: float, worst: float) -> float:
    """How far a and b differ, against their size or their diagonals'. May give 0 if below `worst`."""
    difference = abs(a - b)
    if difference <= worst * min(di, dj) or difference == 0.0:
        return 0.0
    return difference / max(abs(a), abs(b), math.sqrt(di) * math.sqrt(dj))


@kernel
def fold(
    indptr: Indices,
    indices: Indices,
    values: Vector,
    first: int,
    zero: float,
    cursors: Indices,
    half_indptr: Indices,
    half_indices: Indices,
    lower: Vector,
    upper: Vector,
    diagonal: Vector,
) -> float:
    """Pair each entry below the block's diagonal with the conjugate of its mirror image.

    Returns the largest relative difference in a pair, or −1 if an entry below has no mirror image.
    `zero` is added to each value. `cursors` is room for each row's next entry above the diagonal.
    """
    count, worst = ZERO, 0.0
    for i in range(uint64(len(diagonal))):
        own, k, end, start = first + int64(i), uint64(indptr[i]), uint64(indptr[i + ONE]), count
        while k < end and indices[k] < first:
            k += ONE
        while k < end and indices[k] < own:
            j = uint64(indices[k] - first)
            mirror = cursors[j]
            if mirror >= indptr[j + ONE] or indices[mirror] != own:
                return -1.0
            cursors[j] = mirror + ONE
            half_indices[count] = j
            lower[count], upper[count] = values[k] + zero, values[mirror].conjugate() + zero
            count, k = count + ONE, k + ONE
        diagonal[i] = -0.0
        if k < end and indices[k] == own:
            diagonal[i] = values[k] + zero
            k += ONE
        cursors[i], half_indptr[i + ONE] = k, count
        for m in range(start, count):
            dj = abs(diagonal[half_indices[m]])
            worst = max(worst, _defect(lower[m], upper[m], abs(diagonal[i]), dj, worst))
    return worst
