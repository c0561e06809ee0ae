"""Strength of connection: the first stage of smoothed aggregation."""

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import aggregation
from parcg.preconditioners.amg.bsr import side
from parcg.preconditioners.amg.level import Level

WEAK, ONE_SIDED, STRONG = 0, 1, 2
# On stretched cells, large positive entries cancel negative ones of up to half the heaviest, which would pass
# for strong. So a row's threshold rises with the sum of its positive entries, beside its diagonal, once that
# is more than well-shaped elements have.
_WELL_SHAPED, _RISE, _HIGHEST = 0.4, 5.0, 0.65


class Strength:
    """A connection weighs as much as it pulls the modes at one end towards those at the other."""

    def __init__(self, level: Level) -> None:
        A, modes, (m, k) = level.A, level.modes, level.modes.shape[1:]
        self._A, self._masses = A, np.einsum("ijk,ijk->i", modes, modes.conj()).real
        self.weights, heaviest = np.empty(len(A.indices), np.float32), np.empty(A.height)
        opposed = np.empty(A.height)
        work, out = np.zeros(m * k, modes.dtype), (self.weights, heaviest, opposed)
        aggregation.weigh_connections(
            A.arrays, (side(m), side(k)), modes.reshape(-1), _WELL_SHAPED, work, out
        )
        self._heaviest = level.halo.extended(heaviest)
        self._cancelled = level.halo.extended(
            np.clip(_RISE * (opposed - _WELL_SHAPED), 0.0, _HIGHEST) * heaviest
        )
        self.is_dominant = heaviest == 0
        """For each node, whether the smoother alone can deal with it."""

    def marks(self, threshold: float, leeway: float = 1.0) -> Vector:
        """For each entry, at how many of its ends it weighs `threshold` times the heaviest or more.

        `leeway` multiplies that bound, up to halfway to the heaviest.
        """
        A, marks, heaviest = self._A, np.empty(len(self.weights), np.uint8), self._heaviest
        least = np.maximum(threshold * heaviest, self._cancelled)
        least = np.where(heaviest > 0, np.minimum(leeway * least, (least + heaviest) / 2), -1.0)
        aggregation.mark_strong((A.indptr, A.indices, self.weights), least, self._masses, marks)
        return marks
