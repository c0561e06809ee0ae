"""The componentwise backward error (Oettli and Prager 1964)."""

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.par_matrix import ParMatrix

_ONLY_NOISE = 1e-3  # the backward error of a row whose terms should all be zero, and so cannot cancel


class BackwardErrors:
    """|r| / (|A||x| + |b|) in each local row, for r = b − Ax. Collective."""

    def __init__(self, A: ParMatrix, x: Vector, b: Vector, r: Vector) -> None:
        self.A, self.x, self.b, self.r = A, x, b, r
        with np.errstate(all="ignore"):
            self.terms = A.multiply_magnitudes(abs(x))
            self.terms += abs(b)
            self.by_row = abs(r) / self.terms  # NaN in a row without terms

    @property
    def local_largest(self) -> float:
        return float(np.fmax.reduce(self.by_row, initial=0.0))

    def largest(self) -> float:
        return self.A.rows.mpi.max(self.local_largest)

    def without_noise(self) -> Vector | None:
        """x with exact zeros where it holds only noise, if that lowers the largest error.

        A constraint u = 0 has a backward error of one for any u but zero, however small.
        """
        A, is_noise = self.A, (self.by_row > _ONLY_NOISE) & (self.b == 0)
        if A.rows != A.columns or not A.rows.mpi.any(is_noise.any()):
            return None
        weights = np.where(is_noise, 2 + np.cos(A.rows.start + np.arange(len(is_noise))), 0.0)
        A.multiply_adjoint(weights.astype(self.x.dtype), involved := np.empty_like(self.x))
        x = np.where(involved == 0, self.x, 0.0)
        A.multiply(x, image := np.empty_like(self.b), exactly=True)
        cleared = BackwardErrors(A, x, self.b, self.b - image)
        return x if cleared.largest() < min(_ONLY_NOISE**2, self.largest()) else None
