"""Strength of connection: the first stage of smoothed aggregation."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import aggregation
from parcg.matrix.algebra.bsr import side
from parcg.preconditioners.amg.level import Level

WEAK, ONE_SIDED, STRONG = 0, 1, 2
"""An entry's mark: whether it is strong for neither, one or both of the nodes that it connects."""


@dataclass(frozen=True)
class StrengthParameters:
    """How a row's threshold rises with the sum of its positive entries, relative to its diagonal.

    On stretched cells, large positive entries cancel negative ones of up to half the row's largest weight.
    Those would otherwise count as strong.
    """

    well_shaped: float = 0.4
    """The sum up to which the threshold does not rise. Well-shaped elements stay below it."""
    rise: float = 5.0
    """The threshold is at least this times the excess over `well_shaped`."""
    highest: float = 0.65
    """The threshold rises no further than this."""
    stretched: float = 0.9
    """A row with a larger sum is in a stretched cell, or at a vertex of an element of high degree."""
    stretched_share: float = 0.3
    """If more than this share of a rank's rows exceed `stretched`, all its rows get `beside_stretched`."""
    beside_stretched: float = 0.25
    """The least threshold on such a rank. In cells of degree 2, not every affected row has a large sum."""


class Strength:
    """A connection's weight is how strongly it couples the near null vectors at its two nodes."""

    _latest: tuple[float, float, Vector] | None = None

    def __init__(self, level: Level, parameters: StrengthParameters | None = None) -> None:
        parameters = parameters or StrengthParameters()
        A = level.A
        modes = level.modes
        m, k = modes.shape[1:]
        self._A = A
        self.weights = np.empty(len(A.indices), np.float32)
        # For each node and ghost: its mass, its largest weight, and the threshold that its positive sum sets.
        masses, largest, raised = self._nodes = np.empty((3, A.width))
        work = np.zeros(m * k, modes.dtype)
        out = self.weights, masses, largest, raised
        aggregation.weigh_connections(
            A.arrays, (side(m), side(k)), side(m * k), modes.reshape(-1), parameters.well_shaped, work, out
        )
        own = raised[: A.height]
        stretched = np.count_nonzero(own > parameters.stretched)
        is_stretched = k == 1 and stretched > parameters.stretched_share * A.height
        own -= parameters.well_shaped
        own *= parameters.rise
        np.minimum(
            np.maximum(own, parameters.beside_stretched * is_stretched, out=own), parameters.highest, out=own
        )
        level.halo.fill_ghosts(self._nodes.T)
        self.is_dominant = largest[: A.height] == 0
        """For each node, whether it is so diagonally dominant that it needs no coarse correction."""

    def marks(self, threshold: float, leeway: float = 1.0) -> Vector:
        """For each entry, at how many of its two nodes it weighs at least `threshold` times the largest.

        `leeway` multiplies that bound, but takes it no more than halfway to the largest weight.
        """
        if self._latest is None or self._latest[:2] != (threshold, leeway):
            A, marks = self._A, np.empty(len(self.weights), np.uint8)
            graph = A.indptr, A.indices, self.weights
            aggregation.mark_strong(graph, tuple(self._nodes), threshold, leeway, np.empty(A.width), marks)
            self._latest = threshold, leeway, marks
        return self._latest[2]
