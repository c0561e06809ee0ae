"""A polynomial smoother. It needs only products, so it is the same at every rank count."""

import numpy as np

from parcg.arrays import Vector, zeros
from parcg.kernels.multigrid.cycle import add_product
from parcg.kernels.vectors import axpy, combine
from parcg.preconditioners.amg.bsr import ALL
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Smoother
from parcg.preconditioners.chebyshev import SAFETY, chebyshev_coefficients

_STEPS, _LANCZOS_STEPS = 2, 12
_LOWEST = 0.1  # of the spectral radius: the eigenvalues below are left to the coarse level


class ChebyshevSmoother(Smoother):
    def __init__(self, level: Level) -> None:
        super().__init__(level)
        A, self._radius = level.A, SAFETY * level.spectral_radius(_LANCZOS_STEPS)
        self._A = (A.indptr, A.indices, A.values.astype(A.single).reshape(-1)), A.sides
        self._change, self._extended = np.zeros_like(self.x), zeros(A.width * A.values.shape[1], self.x.dtype)
        first, later = chebyshev_coefficients(_LOWEST, _STEPS - 1)
        self._weights = [(0.0, first), *later]

    def presmooth(self, b: Vector) -> None:
        self.x.fill(0.0)
        self.r[:] = b
        for old, new in self._weights:
            self._step(old, new)
            self._set_residual(b)

    def postsmooth(self, b: Vector) -> None:
        for old, new in self._weights:
            self._set_residual(b)
            self._step(old, new)

    def _step(self, old: float, new: float) -> None:
        if not old:
            self._change.fill(0.0)  # it may hold a NaN from a solve that failed
        combine(new / self._radius, self.r, old, self._change)
        axpy(1.0, self._change, self.x)

    def _set_residual(self, b: Vector) -> None:
        buffers, count = self.halo.start(self.x), len(self.x)
        self._extended[:count], self.r[:] = self.x, b
        self._extended[count:] = self.halo.finish(buffers)
        add_product(*self._A, ALL, -1.0, self._extended, self.r)
