"""Sliced ELLPACK (SELL-4-σ) for a real, strictly lower triangle with irregular row lengths.

In CSR, the loop over each such row ends with a mispredicted branch. So the rows of a chunk are sorted by
length, and stored interleaved in *bundles* of four. `chunks` points to each chunk's first bundle, and
`indptr` to each bundle's first group of four entries. Padding is a zero in the row's own column. The kernels
do the same as those of `csr`.
"""

from typing import Any

import numpy as np
from numba import uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, kernel, max, min
from parcg.kernels.compiling.simd import FOUR, join, load, prefetch, repeat, split
from parcg.kernels.formats.chunks import begin, sum_behind
from parcg.kernels.vectors import scaled_correction, squares_between

CHUNK = np.uint64(2048)
_BITS, _MASK = np.uint64(11), np.uint64(2047)
_TWO, _THREE = np.uint64(2), np.uint64(3)


@kernel
def sort_keys(indptr: Indices, indices: Indices, for_solves: bool, keys: Indices) -> None:
    """Pack a sort key for each row: its chunk, and then 11 bits each for its level, length and local index.

    With `for_solves`, levels are those of level scheduling within the chunk: a row depends only on rows of
    lower levels. Otherwise they are all zero.
    """
    for i in range(uint64(len(keys))):
        first, k, level = uint64(indptr[i]), uint64(indptr[i + ONE]), ZERO
        length = min(k - first, _MASK)
        while for_solves and k > first and indices[k - ONE] >= i & ~_MASK:
            k -= ONE
            level = max(level, (keys[indices[k]] >> _TWO * _BITS & _MASK) + ONE)
        keys[i] = ((i >> _BITS << _BITS | level) << _BITS | length) << _BITS | i & _MASK


@kernel
def gather_rows(lower: Arrays, keys: Indices, chunks: Indices, rows: Indices, out: Arrays) -> bool:
    """Bundle the rows in the order of their sorted keys. Returns False if `out` is too small."""
    (row_indptr, row_indices, entries), (indptr, indices, values) = lower, out
    n, first, bundle = uint64(len(keys)), ZERO, ZERO
    while first < n:
        chunk, end, longest = keys[first] >> _THREE * _BITS, first, ZERO
        while end < min(first + FOUR, n) and (keys[end] ^ keys[first]) >> _TWO * _BITS == 0:
            i = chunk * CHUNK + (keys[end] & _MASK)
            longest, end = max(longest, uint64(row_indptr[i + ONE] - row_indptr[i])), end + ONE
        if longest:
            start = uint64(indptr[bundle])
            if FOUR * (start + longest) > len(indices) or FOUR * bundle >= len(rows):
                return False
            for lane in range(FOUR):  # an unused lane repeats the last row's index, and is all padding
                i = rows[FOUR * bundle + lane] = chunk * CHUNK + (keys[min(first + lane, end - ONE)] & _MASK)
                k, stop = uint64(row_indptr[i]), uint64(row_indptr[i + ONE] if first + lane < end else ZERO)
                for place in range(FOUR * start + lane, FOUR * (start + longest), FOUR):
                    indices[place], values[place] = (row_indices[k], entries[k]) if k < stop else (i, 0.0)
                    k += ONE
            bundle += ONE
            indptr[bundle] = start + longest
        chunks[chunk + ONE], first = bundle, end
    return True


@kernel
def to_csr(bundles: tuple[Vector, ...], out: Arrays) -> None:
    """Convert the bundles to CSR. The row pointers in `out` must already be set."""
    (chunks, rows, indptr, indices, values), (row_indptr, row_indices, entries) = bundles, out
    for bundle in range(uint64(chunks[-1])):
        for lane in range(FOUR):
            i = uint64(rows[FOUR * bundle + lane])
            first, place = uint64(row_indptr[i]), FOUR * uint64(indptr[bundle]) + lane
            for k in range(first, uint64(row_indptr[i + ONE]) if indices[place] != i else first):
                row_indices[k], entries[k] = indices[place], values[place]
                place += FOUR


@inline
def _four(numbers: Indices, k: int) -> Any:
    k = FOUR * k
    return (
        uint64(numbers[k]),
        uint64(numbers[k + ONE]),
        uint64(numbers[k + _TWO]),
        uint64(numbers[k + _THREE]),
    )


@inline
def _take(v: Vector, at: Any) -> Any:
    return join(v[at[0]], v[at[1]], v[at[2]], v[at[3]])


@inline
def _add(v: Vector, at: Any, terms: Any) -> None:
    a, b, c, d = split(terms)
    v[at[0]] += a
    v[at[1]] += b
    v[at[2]] += c
    v[at[3]] += d


@kernel
def spmv(
    chunks: Indices,
    rows: Indices,
    indptr: Indices,
    indices: Indices,
    values: Vector,
    reach: int,
    diagonal: Vector,
    p: Vector,
    z: Vector,
    advance: bool,
    x: Vector,
    alpha: float,
    beta: float,
    parts: Vector,
) -> int:
    n, summed = uint64(len(p)), ZERO
    for chunk in range(uint64(len(chunks) - 1)):
        first_row = chunk * CHUNK
        if len(parts):
            summed = sum_behind(first_row, reach, p, z, parts, summed)
        begin(first_row, min(first_row + CHUNK, n), diagonal, p, z, advance, x, alpha, beta)
        for bundle in range(uint64(chunks[chunk]), uint64(chunks[chunk + ONE])):
            i, below = _four(rows, bundle), repeat(0.0)
            pi = _take(p, i)
            for k in range(uint64(indptr[bundle]), uint64(indptr[bundle + ONE])):
                prefetch(values, FOUR * k)
                j, a = _four(indices, k), load(values, FOUR * k)
                below += a * _take(p, j)
                _add(z, j, a * pi)
            _add(z, i, below)
    return summed


@kernel
def add_magnitudes(
    rows: Indices, indptr: Indices, indices: Indices, values: Vector, x: Vector, y: Vector
) -> None:
    for bundle in range(uint64(len(indptr) - 1)):
        i, below = _four(rows, bundle), repeat(0.0)
        xi = _take(x, i)
        for k in range(uint64(indptr[bundle]), uint64(indptr[bundle + ONE])):
            j, (a, b, c, d) = _four(indices, k), split(load(values, FOUR * k))
            sizes = join(abs(a), abs(b), abs(c), abs(d))
            below += sizes * _take(x, j)
            _add(y, j, sizes * xi)
        _add(y, i, below)


@kernel
def forward(
    chunks: Indices,
    rows: Indices,
    indptr: Indices,
    indices: Indices,
    values: Vector,
    scale: Vector,
    r: Vector,
    alpha: float,
    z: Vector,
) -> tuple[float, float]:
    n, rr, zz = uint64(len(r)), 0.0, 0.0
    for chunk in range(uint64(len(chunks) - 1)):
        first_row, end_row = chunk * CHUNK, min((chunk + ONE) * CHUNK, n)
        rr += scaled_correction(first_row, end_row, scale, r, alpha, z)
        for bundle in range(uint64(chunks[chunk]), uint64(chunks[chunk + ONE])):
            change = repeat(0.0)
            for k in range(uint64(indptr[bundle]), uint64(indptr[bundle + ONE])):
                change -= load(values, FOUR * k) * _take(z, _four(indices, k))
            _add(z, _four(rows, bundle), change)
        zz += squares_between(first_row, end_row, z)
    return rr, zz


@kernel
def backward(
    chunks: Indices,
    rows: Indices,
    indptr: Indices,
    indices: Indices,
    values: Vector,
    scale: Vector,
    z: Vector,
) -> None:
    n, chunk = uint64(len(z)), uint64(len(chunks) - 1)
    while chunk > ZERO:
        chunk -= ONE
        first, bundle = uint64(chunks[chunk]), uint64(chunks[chunk + ONE])
        while bundle > first:
            bundle -= ONE
            minus_zi = repeat(0.0) - _take(z, _four(rows, bundle))
            for k in range(uint64(indptr[bundle]), uint64(indptr[bundle + ONE])):
                _add(z, _four(indices, k), load(values, FOUR * k) * minus_zi)
        for i in range(chunk * CHUNK, min((chunk + ONE) * CHUNK, n)):
            z[i] *= scale[i]
