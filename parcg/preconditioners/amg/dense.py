"""The coarse solver for a few hundred rows on one rank."""

import numpy as np

from parcg.arrays import Vector, zeros
from parcg.preconditioners.amg.level import ROUNDING, Level
from parcg.preconditioners.amg.parts import CoarseSolver


class DenseInverse(CoarseSolver):
    """The inverse itself, or for a singular or indefinite level a definite stand-in."""

    def __init__(self, level: Level) -> None:
        A, (n, m) = level.A, level.S.shape[:2]
        with A.columns.mpi.together():
            blocks = np.zeros((n, m, n, m), A.values.dtype)
            blocks[np.repeat(np.arange(n), np.diff(A.indptr).astype(int)), :, A.indices, :] = A.values
            values, vectors = np.linalg.eigh(dense := blocks.reshape(n * m, n * m))
            # A null vector is passed on unamplified, and magnitudes keep the cycle definite whatever A is.
            null = abs(values) <= np.maximum(level.rounding() @ abs(vectors) ** 2, ROUNDING)
            if level.is_aggregated or null.any() or (values < 0).any():
                self._inverse = (vectors / np.where(null, 1.0, abs(values))) @ vectors.conj().T
            else:  # elimination keeps a penalty row's rounding out of the other rows
                self._inverse = (inverse := np.linalg.inv(dense) / 2) + inverse.conj().T
        self.x = zeros(n * m, A.values.dtype)

    def solve(self, b: Vector) -> Vector:
        return np.dot(self._inverse, b, out=self.x)
