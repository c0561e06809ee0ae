"""A polynomial smoother. It needs only products, so it is the same at every rank count."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import Vector, zeros
from parcg.copies import changed
from parcg.kernels.multigrid.cycle import add_adjoint_product, add_product
from parcg.kernels.vectors import axpy, combine
from parcg.matrix.algebra.bsr import ALL
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Smoother
from parcg.preconditioners.chebyshev import SAFETY, chebyshev_coefficients


@dataclass(frozen=True)
class ChebyshevParameters:
    steps: int = 2
    """Of the iteration, before the coarse correction and again after it."""
    lowest: float = 0.1
    """Eigenvalues below this fraction of the spectral radius are left to the coarse level."""
    lanczos_steps: int = 12
    """For the spectral radius."""
    safety: float = SAFETY
    """Multiplies that estimate, which is too low."""


class ChebyshevSmoother(Smoother):
    """Chebyshev iteration on the upper part of the spectrum."""

    def __init__(self, level: Level, parameters: ChebyshevParameters | None = None) -> None:
        super().__init__(level)
        parameters = parameters or ChebyshevParameters()
        A = level.A
        self._radius = parameters.safety * level.spectral_radius(parameters.lanczos_steps)
        self._A = (A.indptr, A.indices, A.values.astype(A.single).reshape(-1)), A.sides
        self._change = np.zeros_like(self.x)
        self._extended = zeros(A.width * A.values.shape[1], self.x.dtype)
        first, later = chebyshev_coefficients(parameters.lowest, parameters.steps - 1)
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
        count = len(self.x)
        self._extended[:count] = self.x
        self._extended[count:] = self.halo.fetch(self.x)
        self.r[:] = b
        add_product(*self._A, ALL, -1.0, self._extended, self.r)

    def adjoint(self) -> Smoother:
        return changed(self, _OfAdjoint)


class _OfAdjoint(ChebyshevSmoother):
    def _set_residual(self, b: Vector) -> None:
        self._extended.fill(0.0)
        add_adjoint_product(*self._A, self.x, self._extended)
        np.subtract(b, self.halo.add_to_owners(self._extended), out=self.r)
