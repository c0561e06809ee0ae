"""Strength of connection: the first stage of smoothed aggregation."""

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import aggregation
from parcg.preconditioners.amg.bsr import side
from parcg.preconditioners.amg.level import Level

WEAK, ONE_SIDED, STRONG = 0, 1, 2


class Strength:
    """A connection weighs its scaled entry, or its block's norm, times the ratio of the modes."""

    def __init__(self, level: Level) -> None:
        A, modes, (m, k) = level.A, level.modes, level.modes.shape[1:]
        self._A, self._masses = A, np.einsum("ijk,ijk->i", modes, modes.conj()).real
        self.weights, heaviest = np.empty(len(A.indices), np.float32), np.empty(A.height)
        sizes = modes.reshape(-1) if m * k == 1 else np.sqrt(self._masses)
        aggregation.weigh_connections(A.arrays, side(m * m), sizes, self.weights, heaviest)
        self._heaviest = level.halo.extended(heaviest)
        self.is_dominant = heaviest == 0
        """For each node, whether the smoother alone can deal with it."""

    def marks(self, threshold: float) -> Vector:
        """For each entry, at how many of its ends it weighs `threshold` times the heaviest or more."""
        A, marks = self._A, np.empty(len(self.weights), np.uint8)
        aggregation.mark_strong(
            (A.indptr, A.indices, self.weights), self._heaviest, self._masses, threshold, marks
        )
        return marks
