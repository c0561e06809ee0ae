"""Incomplete LU by threshold (Saad 1994) of some of a matrix's unknowns, and its triangular solves.

The other unknowns are deferred, and their Schur complement S is left for another factorisation. With them
last, the matrix is about [[L, 0], [G, I]]·[[U, W], [0, S]], but nothing is renumbered. For n unknowns, the
first n rows of `lower` hold L, and those of `upper` hold [U, W] over U's diagonal, whose inverse is in
`inverses`. They are empty for a deferred unknown. The rows of G and of S follow them.
"""

import numpy as np
from numba import int64, uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, kernel, summing_kernel

_SIX = np.uint64(6)
_LOW_BITS = np.uint64(63)
_TOP = np.uint64(58)
_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)  # times each power of two, it has different top six bits
_EXPONENTS = np.argsort((_DE_BRUIJN << np.arange(64, dtype=np.uint64)) >> _TOP).astype(np.uint64)


@inline
def _lowest_bit(word: int) -> int:
    return _EXPONENTS[((word & (~word + ONE)) * _DE_BRUIJN) >> _TOP]


@inline
def _include(words: Indices, groups: Indices, j: int) -> None:
    """Add j to a set with a bit in `words` for each member, and a bit in `groups` for each word in use."""
    word = j >> _SIX
    words[word] |= ONE << (j & _LOW_BITS)
    groups[word >> _SIX] |= ONE << (word & _LOW_BITS)


@inline
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def eliminate(
    matrix: Arrays,
    rows: Indices,
    start: int,
    limits: tuple[float, float, float, bool],
    work: tuple[Vector, Indices, Indices, Indices, Indices],
    lower: Arrays,
    upper: Arrays,
    inverses: Vector,
) -> int:
    """Make the factors' rows from `start` on. Returns the one for which there was no room, or len(rows).

    Row r is made from the matrix's rows[r]. On entry, `inverses` is zero for the unknowns to defer, and one
    for the others. A pivot is bad if it is below `least`, or `growth` times below an entry of its row. Its
    unknown is then deferred if `may_defer`, and else the pivot is raised. `work` is all zero at first.
    """
    indptr, indices, values = matrix
    threshold, least, growth, may_defer = limits
    row, seen, listed, words, groups = work
    n = uint64(len(inverses))
    tiny = threshold * threshold
    for r in range(uint64(start), uint64(len(rows))):
        i = uint64(rows[r])
        below, above = uint64(lower[0][r]), uint64(upper[0][r])
        lower[0][r + ONE], upper[0][r + ONE] = below, above
        if r < n and inverses[i] == 0:
            continue
        if below + n > len(lower[1]) or above + n > len(upper[1]):
            return int64(r)

        # The columns to eliminate go in the set, which gives them back in order. The others are listed.
        stamp = r + ONE
        end = min(r, n)
        first, count = end, ZERO
        row[i], seen[i] = 0.0, stamp
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j = uint64(indices[k])
            row[j], seen[j] = values[k], stamp
            if j < end and inverses[j] != 0:
                _include(words, groups, j)
                first = min(first, j)
            elif j != i:
                listed[count] = j
                count += ONE
        for group in range(first >> _SIX >> _SIX, (end >> _SIX >> _SIX) + ONE):
            while groups[group]:
                word = (group << _SIX) + _lowest_bit(groups[group])
                while words[word]:
                    p = (word << _SIX) + _lowest_bit(words[word])
                    words[word] &= words[word] - ONE
                    entry = row[p]
                    multiplier = entry * inverses[p]
                    if max(_square(entry), _square(multiplier)) < tiny:
                        continue
                    lower[1][below], lower[2][below] = p, multiplier
                    below += ONE
                    for k in range(uint64(upper[0][p]), uint64(upper[0][p + ONE])):
                        j = uint64(upper[1][k])
                        if seen[j] != stamp:
                            row[j], seen[j] = 0.0, stamp
                            if j < end and inverses[j] != 0:
                                _include(words, groups, j)
                            else:
                                listed[count] = j
                                count += ONE
                        row[j] -= entry * upper[2][k]
                groups[group] &= groups[group] - ONE

        pivot = row[i]
        inverse = row.dtype.type(1.0)
        if r < n:
            largest = 0.0
            for k in range(count):
                largest = max(largest, _square(row[listed[k]]))
            floor = max(least, np.sqrt(largest) / growth)
            if not abs(pivot) >= floor:
                if may_defer:
                    inverses[i] = 0.0
                    continue
                pivot = row.dtype.type(floor) if pivot == 0 else pivot * (floor / abs(pivot))
            inverse = 1.0 / pivot
            inverses[i] = inverse
        else:
            upper[1][above], upper[2][above] = i, pivot
            above += ONE
        smallest = tiny * min(max(_square(pivot), tiny), 1.0)
        for k in range(count):
            j = uint64(listed[k])
            upper[1][above], upper[2][above] = j, row[j] * inverse
            above += uint64(_square(row[j]) >= smallest)
        lower[0][r + ONE], upper[0][r + ONE] = below, above
    return len(rows)


@summing_kernel
def forward(lower: Arrays, rows: Indices, z: Vector) -> None:
    """z = [[L, 0], [G, I]]⁻¹z."""
    indptr, indices, values = lower
    for r in range(uint64(len(rows))):
        total = z[rows[r]]
        for k in range(uint64(indptr[r]), uint64(indptr[r + ONE])):
            total -= values[k] * z[indices[k]]
        z[rows[r]] = total


@summing_kernel
def backward(upper: Arrays, inverses: Vector, z: Vector) -> None:
    """z = [[U, W], [0, I]]⁻¹z, if `inverses` is one for the deferred unknowns."""
    indptr, indices, values = upper
    i = uint64(len(z))
    while i > ZERO:
        i -= ONE
        total = z[i] * inverses[i]
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            total -= values[k] * z[indices[k]]
        z[i] = total


@kernel
def backward_adjoint(upper: Arrays, inverses: Vector, z: Vector) -> None:
    """The adjoint of `backward`."""
    indptr, indices, values = upper
    for i in range(uint64(len(z))):
        zi = z[i]
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            z[indices[k]] -= values[k].conjugate() * zi
        z[i] = zi * inverses[i].conjugate()


@kernel
def forward_adjoint(lower: Arrays, rows: Indices, z: Vector) -> None:
    """The adjoint of `forward`."""
    indptr, indices, values = lower
    r = uint64(len(rows))
    while r > ZERO:
        r -= ONE
        zi = z[rows[r]]
        for k in range(uint64(indptr[r]), uint64(indptr[r + ONE])):
            z[indices[k]] -= values[k].conjugate() * zi
