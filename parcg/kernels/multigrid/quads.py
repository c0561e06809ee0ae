"""Restriction and prolongation with a scalar R that is stored in quads: four entries of one row.

R's rows are short and irregular, so a loop over each would end with a mispredicted branch. A single loop over
all quads has none. The arrays are each quad's row, and the columns and the values of its entries.
"""

from numba import uint64

from parcg.arrays import Arrays, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, kernel, min
from parcg.kernels.compiling.simd import FOUR


@kernel
def pack(matrix: Arrays, out: Arrays) -> None:
    """From CSR. A row's last quad is padded with zeros."""
    (indptr, indices, values), (rows, columns, entries), quad = matrix, out, ZERO
    for i in range(uint64(len(indptr) - 1)):
        k, end = uint64(indptr[i]), uint64(indptr[i + ONE])
        while k < end:
            for c in range(FOUR):
                # Padding takes the columns of earlier entries, since repeated ones would wait for each other.
                e = k + c if k + c < end else end - min(c + ONE, end)
                columns[FOUR * quad + c], entries[FOUR * quad + c] = indices[e], values[e] * (k + c < end)
            rows[quad], quad, k = i, quad + ONE, k + FOUR


@kernel
def add_product(R: Arrays, x: Vector, y: Vector) -> None:
    """y += Rx."""
    rows, columns, values = R
    for quad in range(uint64(len(rows))):
        k = FOUR * quad
        first = values[k] * x[columns[k]] + values[k + ONE] * x[columns[k + ONE]]
        k += ONE + ONE
        y[rows[quad]] += first + (values[k] * x[columns[k]] + values[k + ONE] * x[columns[k + ONE]])


@kernel
def add_adjoint_product(R: Arrays, x: Vector, y: Vector) -> None:
    """y += Rᴴx."""
    rows, columns, values = R
    for quad in range(uint64(len(rows))):
        weight = x[rows[quad]]
        for c in range(FOUR):
            y[columns[FOUR * quad + c]] += values[FOUR * quad + c].conjugate() * weight
