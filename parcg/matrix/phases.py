"""Tell apart the complex matrices that are not Hermitian, by products with a random vector."""

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.summary import NOISE
from parcg.matrix.symmetry import TOLERANCE
from parcg.parallel.noise import random_vector


def has_complex_diagonal(A: ParMatrix) -> bool:
    """Whether a diagonal entry has an imaginary part that is more than rounding error.

    `A.asymmetry` overlooks a small one, such as the iωσ of a slow eddy current.
    """
    return A.summary.imaginary > 0


def is_complex_symmetric(A: ParMatrix) -> bool:
    """Whether A is its own transpose, and has a complex diagonal. Collective."""
    if not has_complex_diagonal(A):
        return False
    x, image, adjoint_image = _probe(A)
    A.multiply(x, image, exactly=True)
    A.multiply_adjoint(x, adjoint_image, exactly=True)
    return _agree(A, x, image, adjoint_image.conj(), TOLERANCE)


def row_phases(A: ParMatrix) -> Vector:
    """The diagonal over its modulus. It must have no zero. Local."""
    assert A.diagonal is not None
    return A.diagonal / abs(A.diagonal)


def is_hermitian_but_for_phases(A: ParMatrix) -> bool:
    """Whether A is Hermitian once it is divided by its `row_phases`, as e^{iφ}H is. Collective."""
    phases = row_phases(A)
    x, image, adjoint_image = _probe(A)
    A.multiply(x, image, exactly=True)
    A.multiply_adjoint(phases * x, adjoint_image, exactly=True)
    return _agree(A, x, image / phases, adjoint_image, NOISE)


def divided_by_phases(A: ParMatrix) -> ParMatrix:
    """A with each row divided by its phase. It is real, if only rounding errors are imaginary. Collective."""
    mpi = A.rows.mpi
    with mpi.together():
        local = A.local_matrix()
        local.data /= np.repeat(row_phases(A), np.diff(local.indptr))
        is_complex = (abs(local.data.imag) > NOISE * abs(local.data)).any()
    if not mpi.any(is_complex):
        local.data = local.data.real.copy()
    return A.with_rows(local)


def _probe(A: ParMatrix) -> tuple[Vector, Vector, Vector]:
    """A random vector with real entries, scaled by the diagonal, and room for two products with it."""
    assert A.diagonal is not None
    sizes = np.sqrt(abs(A.diagonal))
    x = (random_vector(A.rows) / np.where(sizes > 0, sizes, 1.0)).astype(A.dtype)
    return x, np.empty_like(x), np.empty_like(x)


def _agree(A: ParMatrix, x: Vector, first: Vector, second: Vector, tolerance: float) -> bool:
    """Whether two products with x differ in no row by more than `tolerance` times |A||x|."""
    return not A.rows.mpi.any((abs(first - second) > tolerance * A.multiply_magnitudes(abs(x))).any())
