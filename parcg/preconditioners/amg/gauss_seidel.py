"""The default smoother."""

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import block_rows, cycle
from parcg.matrix.algebra.bsr import INDEX, side
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Smoother


class GaussSeidel(Smoother):
    """ℓ1 Gauss-Seidel: forwards before the coarse correction and backwards after, for a symmetric cycle."""

    RECORDABLE = True

    def __init__(self, level: Level) -> None:
        A = level.A
        m = level.S.shape[1]
        with A.columns.mpi.together():
            lower, offdiagonal = (A.room(A.height, len(A.indices), dtype=A.single) for _ in range(2))
            for part, below in ((lower, True), (offdiagonal, False)):
                block_rows.take_columns(A.arrays, side(m * m), below, part.arrays)
                part.trimmed()
            self._boundary = np.flatnonzero(np.diff(offdiagonal.indptr)).astype(INDEX)
            indptr = np.append(offdiagonal.indptr[self._boundary], offdiagonal.indptr[-1:])
            # A unit diagonal raised by e keeps the cycle definite if 1 + 2e exceeds the row's coupling to
            # other ranks. So a row with little coupling needs no e.
            coupling = np.add.reduceat(
                np.linalg.norm(offdiagonal.values, axis=(1, 2)), indptr[:-1].astype(int)
            )
            inverse = np.ones(A.height, np.float32)
            inverse[self._boundary] = 1 / np.maximum(1.0, 0.5 + 0.6 * coupling)
        self._sweep = lower.arrays, side(m), inverse
        self._coupling = (indptr, *offdiagonal.arrays[1:]), A.sides
        super().__init__(level)
        self._is_coupled = not self.halo.is_empty

    def _subtract_coupling(self, x: Vector) -> None:
        if self._is_coupled:
            ghosts = self.halo.fetch(x, self.run)
            self.run(cycle.add_product, *self._coupling, self._boundary, -1.0, ghosts, self.r)

    def presmooth(self, b: Vector) -> None:
        self.run(cycle.presmooth, *self._sweep, b, self.x, self.r)
        self._subtract_coupling(self.x)

    def postsmooth(self, b: Vector) -> None:
        self.run.zero(self.r)
        self._subtract_coupling(self.x)
        self.run(cycle.postsmooth, *self._sweep, b, self.x, self.r)
