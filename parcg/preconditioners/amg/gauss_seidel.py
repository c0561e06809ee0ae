"""The default smoother."""

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import block_rows, cycle
from parcg.preconditioners.amg.bsr import INDEX, side
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Smoother


class GaussSeidel(Smoother):
    """ℓ1 Gauss-Seidel: forwards on the way down and backwards on the way up, so the cycle is symmetric."""

    def __init__(self, level: Level) -> None:
        A, m = level.A, level.S.shape[1]
        with A.columns.mpi.together():
            lower, far = (A.room(A.height, len(A.indices), dtype=A.single) for _ in range(2))
            for part, below in ((lower, True), (far, False)):
                block_rows.take_columns(A.arrays, side(m * m), below, part.arrays)
                part.trimmed()
            self._boundary = np.flatnonzero(np.diff(far.indptr)).astype(INDEX)
            indptr = np.append(far.indptr[self._boundary], far.indptr[-1:])
            # The cycle is definite if 1 + 2e outweighs the coupling, so e is zero where that is slight.
            coupling = np.add.reduceat(np.linalg.norm(far.values, axis=(1, 2)), indptr[:-1].astype(int))
            inverse = np.ones(A.height, np.float32)
            inverse[self._boundary] = 1 / np.maximum(1.0, 0.5 + 0.6 * coupling)
        self._sweep, self._coupling = (lower.arrays, side(m), inverse), ((indptr, *far.arrays[1:]), A.sides)
        super().__init__(level)
        self._is_coupled = not self.halo.is_empty

    def _subtract_coupling(self, x: Vector) -> None:
        if self._is_coupled:
            cycle.add_product(*self._coupling, self._boundary, -1.0, self.halo.fetch(x), self.r)

    def presmooth(self, b: Vector) -> None:
        cycle.presmooth(*self._sweep, b, self.x, self.r)
        self._subtract_coupling(self.x)

    def postsmooth(self, b: Vector) -> None:
        self.r.fill(0.0)
        self._subtract_coupling(self.x)
        cycle.postsmooth(*self._sweep, b, self.x, self.r)
