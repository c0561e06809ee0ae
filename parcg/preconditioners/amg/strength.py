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

    def __init__(self, level: Level, parameters: StrengthParameters | None = None) -> None:
        parameters = parameters or StrengthParameters()
        A = level.A
        modes = level.modes
        m, k = modes.shape[1:]
        self._A = A
        self._masses = np.einsum("ijk,ijk->i", modes, modes.conj()).real
        self.weights = np.empty(len(A.indices), np.float32)
        largest = np.empty(A.height)
        positive_sums = np.empty(A.height)
        work = np.zeros(m * k, modes.dtype)
        out = self.weights, largest, positive_sums
        aggregation.weigh_connections(
            A.arrays, (side(m), side(k)), modes.reshape(-1), parameters.well_shaped, work, out
        )
        raised = np.clip(parameters.rise * (positive_sums - parameters.well_shaped), 0.0, parameters.highest)
        stretched = np.count_nonzero(positive_sums > parameters.stretched)
        if k == 1 and stretched > parameters.stretched_share * A.height:
            np.maximum(raised, parameters.beside_stretched, out=raised)
        self._largest, self._raised_bounds = level.halo.all_extended(largest, raised * largest)
        self.is_dominant = largest == 0
        """For each node, whether it is so diagonally dominant that it needs no coarse correction."""

    def marks(self, threshold: float, leeway: float = 1.0) -> Vector:
        """For each entry, at how many of its two nodes it weighs at least `threshold` times the largest.

        `leeway` multiplies that bound, but takes it no more than halfway to the largest weight.
        """
        A = self._A
        largest = self._largest
        least = np.maximum(threshold * largest, self._raised_bounds)
        if leeway != 1:
            least = np.minimum(leeway * least, (least + largest) / 2)
        bounds = np.where(largest > 0, least * self._masses, np.inf)
        marks = np.empty(len(self.weights), np.uint8)
        aggregation.mark_strong((A.indptr, A.indices, self.weights), least, self._masses, bounds, marks)
        return marks
