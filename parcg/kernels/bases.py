"""VecMDot and VecMAXPY for a basis stored as the rows of V. Each pass reads the rows once, four at a time."""

import numpy as np
from numba import uint64

from parcg.arrays import Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, inner, min, summing_kernel

_CHUNK, _FOUR = np.uint64(4096), np.uint64(4)  # a chunk of the other vectors stays in the core's cache


@inline
def _four_rows(V: Vector, j: int, count: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Rows j … j + 3 of V. The last row, count − 1, is repeated in place of any beyond it."""
    last = count - ONE
    return V[j], V[min(j + ONE, last)], V[min(j + ONE + ONE, last)], V[min(j + _FOUR - ONE, last)]


@inline
def _add_pair(out: Vector, j: int, first: complex, second: complex) -> None:
    out[j, 0] += first
    out[j, 1] += second


@summing_kernel
def project(V: Vector, count: int, u: Vector, w: Vector, out: Vector) -> None:
    """out[j] += (V[j]·u, V[j]·w) for j < count. `out` needs three spare rows at its end."""
    n = uint64(len(w))
    for first in range(ZERO, n, _CHUNK):
        for j in range(ZERO, uint64(count), _FOUR):
            a, b, c, d = _four_rows(V, j, uint64(count))
            au = bu = cu = du = aw = bw = cw = dw = 0.0
            for i in range(first, min(first + _CHUNK, n)):
                ai, bi, ci, di = a[i].conjugate(), b[i].conjugate(), c[i].conjugate(), d[i].conjugate()
                au, bu, cu, du = au + ai * u[i], bu + bi * u[i], cu + ci * u[i], du + di * u[i]
                aw, bw, cw, dw = aw + ai * w[i], bw + bi * w[i], cw + ci * w[i], dw + di * w[i]
            _add_pair(out, j, au, aw)
            _add_pair(out, j + ONE, bu, bw)
            _add_pair(out, j + ONE + ONE, cu, cw)
            _add_pair(out, j + _FOUR - ONE, du, dw)


@summing_kernel
def add_combination(V: Vector, count: int, weights: Vector, scale: float, w: Vector) -> float:
    """w = scale·(w + Σ weights[j]·V[j]) over j < count. Returns w·w. `weights` must end in three zeros."""
    n, ww = uint64(len(w)), 0.0
    end = n
    while end > ZERO:  # backwards, because `project` has just left the last chunks in the cache
        first = (end - ONE) // _CHUNK * _CHUNK
        for j in range(ZERO, uint64(count), _FOUR):
            a, b, c, d = _four_rows(V, j, uint64(count))
            wa, wb, wc, wd = weights[j], weights[j + ONE], weights[j + ONE + ONE], weights[j + _FOUR - ONE]
            for i in range(first, end):
                w[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
        for i in range(first, end):
            w[i] *= scale
            ww += inner(w[i], w[i])
        end = first
    return ww


@summing_kernel
def recombine(V: Vector, count: int, weights: Vector, work: Vector) -> None:
    """In place, V[a] = Σ weights[a, j]·V[j] over j < count.

    Each row of `weights` must end in three zeros. `work` holds one chunk of each new row at a time.
    """
    n, length = uint64(V.shape[1]), uint64(work.shape[1])
    for first in range(ZERO, n, length):
        size = min(length, n - first)
        for row in range(uint64(len(weights))):
            out, w = work[row], weights[row]
            for i in range(size):
                out[i] = 0.0
            for j in range(ZERO, uint64(count), _FOUR):
                a, b, c, d = _four_rows(V, j, uint64(count))
                wa, wb, wc, wd = w[j], w[j + ONE], w[j + ONE + ONE], w[j + _FOUR - ONE]
                for i in range(size):
                    out[i] += wa * a[first + i] + wb * b[first + i] + wc * c[first + i] + wd * d[first + i]
        for row in range(uint64(len(weights))):
            for i in range(size):
                V[row, first + i] = work[row, i]
