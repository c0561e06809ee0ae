"""Restriction and prolongation, as the cycle applies them."""

import numpy as np

from parcg.arrays import Vector, zeros
from parcg.kernels.multigrid import cycle
from parcg.parallel.halo import Scatter
from parcg.preconditioners.amg.bsr import ALL, ParBsr


class Transfer:
    """R = Pᴴ, whose long rows serve both ways better than P's short ones. `halo` is for P's ghost columns."""

    def __init__(self, R: ParBsr, halo: Scatter, dtype: np.dtype) -> None:
        k = R.values.shape[1]
        self._R = (R.indptr, R.indices, R.values.astype(R.single, copy=False).reshape(-1)), R.sides
        self.halo = halo.in_blocks(k)
        self._extended = zeros(k * R.height, dtype)
        self._own, self._ghosts = np.split(self._extended, [k * (R.height - len(halo.ghosts))])

    def restrict(self, r: Vector) -> Vector:
        """Rr, valid until `prolong`."""
        self._extended.fill(0.0)
        cycle.add_product(*self._R, ALL, 1.0, r, self._extended)
        return self._extended if self.halo.is_empty else self.halo.add_to_owners(self._extended)

    def prolong(self, coarse: Vector, x: Vector) -> None:
        """x += Rᴴ·coarse."""
        if not self.halo.is_empty:
            self._own[:], self._ghosts[:] = coarse, self.halo.fetch(coarse)
            coarse = self._extended
        cycle.add_adjoint_product(*self._R, coarse, x)
