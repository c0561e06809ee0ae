"""The loops of a multigrid cycle, on matrices in the BSR format of `block_rows`."""

from numba import uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, inner, kernel, summing_kernel
from parcg.kernels.multigrid.block_rows import Side
from parcg.kernels.multigrid.small_blocks import add_column_times, add_row_times


@summing_kernel
def enter(
    S: Vector, side: Side, order: Indices | None, r: Vector, alpha: float, z: Vector, b: Vector
) -> float:
    """Start a cycle: r −= αz, then b = Sᴴr[order]. Returns r·r.

    S is the level's scaling, with upper triangular diagonal blocks. If `order` is None, b must be z.
    """
    m, rr, out = uint64(len(side)), 0.0, z if order is None else b
    for node in range(uint64(len(r)) // m):
        i, given = node * m, (node if order is None else uint64(order[node])) * m
        for a in range(m):
            r[given + a] -= alpha * z[given + a]
            rr += inner(r[given + a], r[given + a])
            total = 0.0
            for c in range(a + ONE):
                total += S[(i + c) * m + a].conjugate() * r[given + c]
            out[i + a] = total
    return rr


@summing_kernel
def leave(S: Vector, side: Side, order: Indices | None, x: Vector, b: Vector, z: Vector) -> float:
    """End a cycle: z[order] = Sx. Returns b·x, where b is the vector that `enter` wrote."""
    m, bx, entered = uint64(len(side)), 0.0, z if order is None else b
    for node in range(uint64(len(x)) // m):
        i, given = node * m, (node if order is None else uint64(order[node])) * m
        for a in range(m):
            bx += inner(entered[i + a], x[i + a])
            total = 0.0
            for c in range(a, m):
                total += S[(i + a) * m + c] * x[i + c]
            z[given + a] = total
    return bx


@kernel
def sweep(A: Arrays, side: Side, inverse: Vector, backwards: bool, r: Vector, x: Vector) -> None:
    """For each node in turn, r −= Ax and x += inverse·r."""
    indptr, m, n = A[0], uint64(len(side)), uint64(len(inverse))
    for step in range(n):
        node = n - ONE - step if backwards else step
        i, first, end = node * m, uint64(indptr[node]), uint64(indptr[node + ONE])
        add_row_times(r, i, -1.0, A[1:], first, end, x, (side, side))
        for a in range(m):
            x[i + a] += inverse[node] * r[i + a]


@kernel
def sweep_by_columns(A: Arrays, side: Side, inverse: Vector, backwards: bool, r: Vector, x: Vector) -> None:
    """For each node in turn, x += inverse·r, and then r −= (its column of Aᴴ)·x."""
    indptr, m, n = A[0], uint64(len(side)), uint64(len(inverse))
    for step in range(n):
        node = n - ONE - step if backwards else step
        i, first, end = node * m, uint64(indptr[node]), uint64(indptr[node + ONE])
        for a in range(m):
            x[i + a] += inverse[node] * r[i + a]
        add_column_times(x, i, -1.0, A[1:], first, end, r, (side, side))


@summing_kernel
def add_product(
    A: Arrays, sides: tuple[Side, Side], rows: Indices, sign: float, x: Vector, y: Vector
) -> None:
    """y += sign·Ax, where A stores only the listed `rows`, or all rows if that list is empty."""
    indptr, m = A[0], uint64(len(sides[0]))
    for row in range(uint64(len(indptr) - 1)):
        i = (uint64(rows[row]) if len(rows) else row) * m
        add_row_times(y, i, sign, A[1:], uint64(indptr[row]), uint64(indptr[row + ONE]), x, sides)


@kernel
def add_adjoint_product(A: Arrays, sides: tuple[Side, Side], x: Vector, y: Vector) -> None:
    """y += Aᴴx."""
    indptr, m = A[0], uint64(len(sides[0]))
    for row in range(uint64(len(indptr) - 1)):
        add_column_times(x, row * m, 1.0, A[1:], uint64(indptr[row]), uint64(indptr[row + ONE]), y, sides)


@summing_kernel
def dense_product(A: Vector, x: Vector, y: Vector) -> None:
    """y = Ax, for a square matrix that is stored row by row."""
    n = uint64(len(x))
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += A[i * n + j] * x[j]
        y[i] = total


@summing_kernel
def dense_cholesky_solve(L: Vector, b: Vector, x: Vector) -> None:
    """x = (LLᴴ)⁻¹b, for a lower triangle that is stored as a square matrix, row by row."""
    n = uint64(len(b))
    for i in range(n):
        total = b[i]
        for j in range(i):
            total -= L[i * n + j] * x[j]
        x[i] = total * (1.0 / L[i * n + i].real)
    for step in range(n):
        i = n - ONE - step
        xi = x[i] = x[i] * (1.0 / L[i * n + i].real)
        for j in range(i):
            x[j] -= L[i * n + j].conjugate() * xi
