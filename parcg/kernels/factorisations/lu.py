"""Incomplete LU factorisation in CSR with sorted columns, and its triangular solves.

The factors share the matrix's pattern: L below the diagonal, with ones implied, and U on and above,
with its diagonal inverted. `middles` holds the position of each row's diagonal entry.
"""

from numba import uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, kernel
from parcg.kernels.factorisations.search import find, pays


@kernel
def scale(matrix: Arrays, scales: Vector, out: Vector) -> None:
    """out = the values of SAS, where S = diag(scales)."""
    indptr, indices, values = matrix
    for i in range(uint64(len(scales))):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            out[k] = values[k] * scales[i] * scales[indices[k]]


@kernel
def factorise(factors: Arrays, middles: Indices, smallest_pivot: float, places: Indices) -> bool:
    """Factorise in place. `places` is work space, all zero. False if a pivot is too small or too large."""
    indptr, indices, values = factors
    for i in range(uint64(len(middles))):
        first, end = uint64(indptr[i]), uint64(indptr[i + ONE])
        for k in range(first, end):
            places[indices[k]] = k + ONE
        for k in range(first, uint64(middles[i])):
            j = uint64(indices[k])
            values[k] *= values[middles[j]]
            start, stop = middles[j] + ONE, uint64(indptr[j + ONE])
            if pays(end - k, stop - start):
                for in_row_i in range(k + ONE, end):
                    in_row_j = find(indices, start, stop, indices[in_row_i])
                    if in_row_j < stop:
                        values[in_row_i] -= values[k] * values[in_row_j]
                continue
            for m in range(start, stop):
                if places[indices[m]]:
                    values[places[indices[m]] - ONE] -= values[k] * values[m]
        for k in range(first, end):
            places[indices[k]] = 0
        if not smallest_pivot < abs(values[middles[i]]) < 1 / smallest_pivot:
            return False
        values[middles[i]] = 1.0 / values[middles[i]]
    return True


@kernel
def solve(indptr: Indices, indices: Indices, values: Vector, middles: Indices, z: Vector) -> None:
    """z = (LU)⁻¹z."""
    n = uint64(len(z))
    for i in range(n):
        zi = z[i]
        for k in range(uint64(indptr[i]), uint64(middles[i])):
            zi -= values[k] * z[indices[k]]
        z[i] = zi
    while n > ZERO:
        n -= ONE
        zi = z[n]
        for k in range(middles[n] + ONE, uint64(indptr[n + ONE])):
            zi -= values[k] * z[indices[k]]
        z[n] = zi * values[middles[n]]


@kernel
def solve_adjoint(indptr: Indices, indices: Indices, values: Vector, middles: Indices, z: Vector) -> None:
    """z = (LU)⁻ᴴz."""
    n = uint64(len(z))
    for i in range(n):
        zi = z[i] = z[i] * values[middles[i]].conjugate()
        for k in range(middles[i] + ONE, uint64(indptr[i + ONE])):
            z[indices[k]] -= values[k].conjugate() * zi
    while n > ZERO:
        n -= ONE
        for k in range(uint64(indptr[n]), uint64(middles[n])):
            z[indices[k]] -= values[k].conjugate() * z[n]


@kernel
def unit_triangles(factors: Arrays, middles: Indices, lower: Arrays, upper: Arrays) -> None:
    """Write the strict triangles of D⁻¹LD and D⁻¹U to `lower` and `upper`, where D is U's diagonal."""
    (indptr, indices, values), below, above = factors, ZERO, ZERO
    for i in range(uint64(len(middles))):
        inverse = values[middles[i]]
        for k in range(uint64(indptr[i]), uint64(middles[i])):
            lower[1][below], lower[2][below] = indices[k], inverse * values[k] / values[middles[indices[k]]]
            below += ONE
        for k in range(middles[i] + ONE, uint64(indptr[i + ONE])):
            upper[1][above], upper[2][above] = indices[k], inverse * values[k]
            above += ONE
        lower[0][i + ONE], upper[0][i + ONE] = below, above
