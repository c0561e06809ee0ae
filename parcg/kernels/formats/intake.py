"""Split a rank's CSR rows into the diagonal block (columns first … stop − 1) and the off-diagonal block."""

import math

import numpy as np
from numba import int64, uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, kernel, max, min
from parcg.kernels.compiling.simd import LINE, prefetch_here

VALID, UNSORTED, MALFORMED = 0, 1, 2
_MULTIPLIER = np.uint32(0x9E3779B1)


@inline
def _hashed(place: int, number: int) -> np.uint32:
    bits = np.uint32(np.uint32(number) * _MULTIPLIER + np.uint32(place))
    return np.uint32(np.uint32(bits ^ (bits >> np.uint32(15))) * _MULTIPLIER) ^ bits


@kernel
def checksum(numbers: Indices) -> int:
    total = ZERO
    for k in range(uint64(len(numbers))):
        total += _hashed(k, numbers[k])
    return total


@kernel
def survey(indptr: Indices, indices: Indices, width: int, first: int, stop: int) -> tuple[int, int, int]:
    """Returns VALID, UNSORTED or MALFORMED, the off-diagonal block's nnz, and a checksum of the pattern."""
    checksum = ZERO
    n, descents, outside, lowest, highest = uint64(len(indptr) - 1), 0, 0, 0, -1
    if indptr[0] != 0 or indptr[n] > len(indices):
        return MALFORMED, 0, ZERO
    for i in range(n):
        if not indptr[i] <= indptr[i + ONE] <= indptr[n]:
            return MALFORMED, 0, ZERO
        checksum += _hashed(i, int64(indptr[i]))
        if 0 < indptr[i] < indptr[i + ONE]:  # columns may decrease where a new row starts
            descents -= indices[uint64(indptr[i])] <= indices[uint64(indptr[i]) - ONE]
    # These loops ignore row boundaries, so that they vectorise.
    for k in range(ONE, uint64(indptr[n])):
        descents += indices[k] <= indices[k - ONE]
    for k in range(uint64(indptr[n])):
        j = int64(indices[k])
        lowest, highest = min(lowest, j), max(highest, j)
        outside += (j < first) | (j >= stop)
        checksum += _hashed(k, j)
    if lowest < 0 or highest >= width:
        return MALFORMED, 0, ZERO
    return UNSORTED if descents else VALID, outside, checksum


@kernel
def extreme_bits(bits: Indices) -> tuple[int, int]:
    """The least nonzero and the largest magnitude. The floats come as integers, so that this vectorises."""
    least, largest = ~ZERO, ZERO
    for k in range(uint64(len(bits))):
        size = bits[k] & (~ZERO >> ONE)
        least, largest = min(least, size - ONE), max(largest, size)  # zero wraps round to the largest integer
    return least + ONE, largest


@kernel
def take_outside(given: Arrays, first: int, stop: int, out: Arrays) -> None:
    """Copy the entries of the off-diagonal block, in COO format with global columns."""
    (indptr, indices, values), (rows, columns, entries) = given, out
    count = ZERO
    for i in range(uint64(len(indptr) - 1)):
        start, end = uint64(indptr[i]), uint64(indptr[i + ONE])
        if start < end and (indices[start] < first or indices[end - ONE] >= stop):
            for k in range(start, end):
                if not first <= indices[k] < stop:
                    rows[count], columns[count], entries[count] = i, indices[k], values[k]
                    count += ONE


@kernel
def take_inside(given: Arrays, first: int, stop: int, out: Arrays) -> None:
    """Copy the diagonal block, in CSR format with local columns."""
    (indptr, indices, values), (own_indptr, own_indices, own_values) = given, out
    count = ZERO
    for i in range(uint64(len(indptr) - 1)):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            if first <= indices[k] < stop:
                own_indices[count], own_values[count] = indices[k] - first, values[k]
                count += ONE
        own_indptr[i + ONE] = count


@inline
def _put(out: tuple[Indices, Vector], row: int, i: int, j: int, above: float, below: float) -> None:
    places, pairs = out
    places[row, 0], places[row, 1] = i, j
    pairs[row, 0], pairs[row, 1] = above, below


@kernel
def fold(
    given: Arrays, first: int, cursors: Indices, half: Arrays, diagonal: Vector, out: tuple[Indices, Vector]
) -> int:
    """Copy the diagonal block's diagonal and lower triangle, and list the entries that are not Hermitian.

    For each (i, j) above the diagonal with aᵢⱼ ≠ conj(aⱼᵢ), a row of out[0] gets (i, j), and a row of out[1]
    gets those two values. Returns the number listed. A missing entry is written as −0.0, and a stored zero as
    +0.0. `cursors` is work space for each row's next entry above the diagonal. `out` needs one spare row.
    """
    indptr, indices, values = given
    half_indptr, half_indices, lower = half
    n, count, listed = uint64(len(diagonal)), ZERO, ZERO
    for i in range(n):
        own, k, end = first + int64(i), uint64(indptr[i]), uint64(indptr[i + ONE])
        while k < end and indices[k] < first:
            k += ONE
        while k < end and indices[k] < own:
            j = half_indices[count] = uint64(indices[k] - first)
            value = lower[count] = values[k] + 0.0
            m, stop = uint64(cursors[j]), uint64(indptr[j + ONE])
            prefetch_here(values, m + LINE)
            prefetch_here(indices, m + LINE)
            while m < stop and indices[m] < own:
                _put(out, listed, j, uint64(indices[m] - first), values[m] + 0.0, -0.0)
                listed += ONE
                m += ONE
            is_paired = m < stop and indices[m] == own
            above = values[m] + 0.0 if is_paired else -0.0
            # Always written, but counted only if the two differ: this avoids an unpredictable branch.
            _put(out, listed, j, i, above, value.conjugate())
            listed += uint64((not is_paired) | (above != value.conjugate()))
            cursors[j] = m + uint64(is_paired)
            count += ONE
            k += ONE
        diagonal[i] = -0.0
        if k < end and indices[k] == own:
            diagonal[i] = values[k] + 0.0
            k += ONE
        cursors[i], half_indptr[i + ONE] = k, count
    for j in range(n):
        m = uint64(cursors[j])
        while m < uint64(indptr[j + ONE]) and indices[m] < first + int64(n):
            _put(out, listed, j, uint64(indices[m] - first), values[m] + 0.0, -0.0)
            listed += ONE
            m += ONE
    return listed


@inline
def _defect(a: complex, b: complex, i: int, j: int, diagonal: Vector, floors: Vector, worst: float) -> float:
    """The relative asymmetry of a = aᵢⱼ and b = conj(aⱼᵢ), or zero if it is sure not to exceed `worst`.

    It is relative to the largest of: the two values, the geometric mean of their diagonal entries, and the
    smaller of their rows' `floors`.
    """
    di, dj = abs(diagonal[i]), abs(diagonal[j])
    if not abs(a - b) > worst * min(di, dj):
        return 0.0
    floor = min(floors[i], floors[j]) if len(floors) else 0.0
    return abs(a - b) / max(abs(a), abs(b), math.sqrt(di) * math.sqrt(dj), floor)


@kernel
def worst_defect(places: Indices, pairs: Vector, diagonal: Vector, floors: Vector) -> tuple[float, int]:
    """The largest relative asymmetry among the `pairs` from `fold`, and the index of that pair."""
    worst, which = 0.0, ZERO
    for m in range(uint64(len(pairs))):
        defect = _defect(pairs[m, 0], pairs[m, 1], places[m, 0], places[m, 1], diagonal, floors, worst)
        if defect > worst:
            worst, which = defect, m
    return worst, which


@kernel
def worst_coupling(
    rows: Indices, block: Arrays, n: int, mirrors: tuple[Indices, Vector], diagonal: Vector, floors: Vector
) -> tuple[float, int, int]:
    """`worst_defect` for the off-diagonal block, which stores these `rows`. Also returns the entry's row.

    The mirror image of entry k is mirrors[1][mirrors[0][k]]. `diagonal` and `floors` have the ghosts'
    entries from n on.
    """
    (indptr, indices, values), worst, which, row = block, 0.0, ZERO, ZERO
    for place in range(uint64(len(rows))):
        i = uint64(rows[place])
        for k in range(uint64(indptr[place]), uint64(indptr[place + ONE])):
            mirror = mirrors[1][mirrors[0][k]].conjugate()
            defect = _defect(values[k], mirror, i, uint64(n) + indices[k], diagonal, floors, worst)
            if defect > worst:
                worst, which, row = defect, k, i
    return worst, which, row
