"""The loops of a multigrid cycle, on matrices in the form of `block_rows`.

A level's matrix is I + L + Lᴴ, plus an off-diagonal block. Its Gauss-Seidel sweeps use the diagonal
1 + e, where e makes up for that block.
"""

from numba import uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, inner, kernel, summing_kernel
from parcg.kernels.multigrid.block_rows import Side
from parcg.kernels.multigrid.small_blocks import add_rows_of


@inline
def _row_times(
    indices: Indices, values: Vector, first: int, end: int, m: int, n: int, a: int, x: Vector
) -> float:
    """Row a of the blocks first … end − 1, times x."""
    total = 0.0
    for k in range(first, end):
        j, at = indices[k] * n, (k * m + a) * n
        part = values[at] * x[j]
        for c in range(ONE, n):
            part += values[at + c] * x[j + c]
        total += part
    return total


@inline
def _scatter(
    indices: Indices, values: Vector, k: int, sides: tuple[Side, Side], x: Vector, i: int, y: Vector
) -> None:
    """y −= (block k)ᴴ·x[i : i + m]."""
    m, n = uint64(len(sides[0])), uint64(len(sides[1]))
    add_rows_of(y, indices[k] * n, -1.0, x, i, values, k * m * n, sides, True)


@summing_kernel
def enter(S: Vector, side: Side, r: Vector, alpha: float, z: Vector) -> float:
    """r −= αz, then z = Sᴴr, for a block-diagonal, upper triangular S. Returns r·r."""
    m, rr = uint64(len(side)), 0.0
    for node in range(uint64(len(r)) // m):
        i = node * m
        for a in range(m):
            r[i + a] -= alpha * z[i + a]
            rr += inner(r[i + a], r[i + a])
            total = 0.0
            for b in range(a + ONE):
                total += S[(i + b) * m + a].conjugate() * r[i + b]
            z[i + a] = total
    return rr


@summing_kernel
def leave(S: Vector, side: Side, x: Vector, z: Vector) -> float:
    """z = Sx. Returns z·x for the z that came in."""
    m, zx = uint64(len(side)), 0.0
    for node in range(uint64(len(x)) // m):
        i = node * m
        for a in range(m):
            zx += inner(z[i + a], x[i + a])
            total = 0.0
            for b in range(a, m):
                total += S[(i + a) * m + b] * x[i + b]
            z[i + a] = total
    return zx


@kernel
def presmooth(L: Arrays, side: Side, inverse: Vector, b: Vector, x: Vector, r: Vector) -> None:
    """A forward sweep from zero, and its residual r, in one pass over L. `inverse` is 1/(1 + e)."""
    (indptr, indices, values), m = L, uint64(len(side))
    for node in range(uint64(len(inverse))):
        i, first, end = node * m, uint64(indptr[node]), uint64(indptr[node + ONE])
        for a in range(m):
            rest = b[i + a] - _row_times(indices, values, first, end, m, m, a, x)
            xi = x[i + a] = rest * inverse[node]
            r[i + a] = rest - xi
        for k in range(first, end):
            _scatter(indices, values, k, (side, side), x, i, r)


@kernel
def postsmooth(L: Arrays, side: Side, inverse: Vector, b: Vector, x: Vector, r: Vector) -> None:
    """A backward sweep on x, for the right-hand side b + r, in one pass over L. Spoils r."""
    (indptr, indices, values), m = L, uint64(len(side))
    node = uint64(len(inverse))
    while node > ZERO:
        node -= ONE
        i, first, k = node * m, uint64(indptr[node]), uint64(indptr[node + ONE])
        for a in range(m):
            rest = b[i + a] - x[i + a] - _row_times(indices, values, first, k, m, m, a, x)
            x[i + a] = (x[i + a] + rest * inverse[node]) + r[i + a] * inverse[node]
        while k > first:  # the nearest column first: the next row waits for it
            k -= ONE
            _scatter(indices, values, k, (side, side), x, i, r)


@summing_kernel
def add_product(
    A: Arrays, sides: tuple[Side, Side], rows: Indices | None, sign: float, x: Vector, y: Vector
) -> None:
    """y += sign·Ax, where A has entries in the listed rows only, or in all."""
    (indptr, indices, values), m, n = A, uint64(len(sides[0])), uint64(len(sides[1]))
    for row in range(uint64(len(indptr) - 1)):
        i = (row if rows is None else uint64(rows[row])) * m
        first, end = uint64(indptr[row]), uint64(indptr[row + ONE])
        for a in range(m):
            y[i + a] += sign * _row_times(indices, values, first, end, m, n, a, x)


@kernel
def subtract_adjoint_product(A: Arrays, sides: tuple[Side, Side], x: Vector, y: Vector) -> None:
    """y −= Aᴴx."""
    (indptr, indices, values), m = A, uint64(len(sides[0]))
    for row in range(uint64(len(indptr) - 1)):
        for k in range(uint64(indptr[row]), uint64(indptr[row + ONE])):
            _scatter(indices, values, k, sides, x, row * m, y)
