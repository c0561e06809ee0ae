"""The default smoother."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from parcg.arrays import COLUMNS, Vector, zeros
from parcg.copies import changed
from parcg.kernels.formats import products
from parcg.kernels.multigrid import cycle, gauss_seidel
from parcg.matrix.algebra.bsr import INDEX, side
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Smoother


@dataclass(frozen=True)
class GaussSeidelParameters:
    """Which entries of a real scalar level the smoother lumps onto the diagonal. PᴴAP has them all."""

    rounding: float = 1e-9
    """Those below this fraction of the diagonal. Larger ones would raise the cycle's eigenvalues above 1."""


class GaussSeidel(Smoother):
    """ℓ1 Gauss-Seidel: forwards before the coarse correction and backwards after, for a symmetric cycle."""

    def __init__(self, level: Level, parameters: GaussSeidelParameters | None = None) -> None:
        parameters = parameters or GaussSeidelParameters()
        A = level.A
        m = level.S.shape[1]
        mode, fraction = np.empty(0), 0.0
        if level.is_real_scalar:
            mode, fraction = level.modes.reshape(-1), parameters.rounding
        with level.allocating():
            lower, offdiagonal = (A.room(A.height, len(A.indices) + 1, dtype=A.single) for _ in range(2))
            lumped, stops = np.empty(A.height), A.indptr[1:] if A.upper is None else A.upper
            gauss_seidel.take_triangle(
                A.arrays, stops, side(m * m), mode, fraction, lower.arrays, offdiagonal.arrays, lumped
            )
            pivots = np.empty(A.height, np.float32), np.empty(A.height, np.float32)
            boundary = np.empty(A.height, INDEX)
            lower.trimmed()
            offdiagonal.trimmed()
            count = gauss_seidel.find_pivots(
                offdiagonal.arrays, side(m * m), mode, lumped, (*pivots, boundary)
            )
        self._sweep = lower.arrays, side(m), *pivots
        rows, indptr = boundary[:count].copy(), offdiagonal.indptr[: count + 1].copy()
        _, indices, values = offdiagonal.arrays
        if m == 1:  # the kernel of the matrix's own product, which saves compiling another
            self._subtract = partial(products.add_rows, rows, indptr, indices, -values.astype(A.values.dtype))
        else:
            self._subtract = partial(cycle.add_product, (indptr, indices, values), A.sides, rows, -1.0)
        super().__init__(level)
        self._is_coupled = not self.halo.is_empty

    def _subtract_coupling(self, x: Vector) -> None:
        if self._is_coupled:
            self._subtract(self.halo.fetch(x), self.r)

    def presmooth(self, b: Vector) -> None:
        gauss_seidel.presmooth(*self._sweep, b, self.x, self.r)
        self._subtract_coupling(self.x)

    def postsmooth(self, b: Vector) -> None:
        self.r.fill(0.0)
        self._subtract_coupling(self.x)
        gauss_seidel.postsmooth(*self._sweep, b, self.x, self.r)

    def for_columns(self) -> Smoother:
        return changed(self, x=zeros(len(self.x), COLUMNS), r=zeros(len(self.r), COLUMNS))
