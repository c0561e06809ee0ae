"""Keep a preconditioner through small changes of the matrix, while that is cheaper than a refresh."""

import math

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix

_DRIFT = 0.25  # of a row's diagonal, or of the sum of its magnitudes, since the set-up
_SLIGHT = 3.0  # a solve that costs so many refreshes gains little by skipping one


class Lag:
    """Counts the iterations that an ageing preconditioner loses. `cost` is a refresh's, in iterations."""

    def __init__(self, P: ParMatrix, cost: float) -> None:
        self._sizes, self._cost = _sizes(P), cost
        self._per_digit = self._lost = self._last = 0.0

    def record(self, history: Vector) -> None:
        """Add a solve's residual norms. The first solve gives the rate of the new preconditioner."""
        self._last = len(history) - 1
        if 0 < history[-1] < history[0] < math.inf:
            digits = math.log10(history[0]) - math.log10(history[-1])
            self._per_digit = self._per_digit or self._last / digits
            self._lost = max(self._lost + self._last - self._per_digit * digits, 0.0)

    def may_go_on(self, P: ParOperator) -> bool:
        """Whether to keep it for P: the rows have changed little, and a refresh would not pay. Collective."""
        if not isinstance(P, ParMatrix) or self._lost > self._cost or self._last > _SLIGHT * self._cost:
            return False
        pairs = zip(_sizes(P), self._sizes, strict=True)
        return not P.rows.mpi.any(any((abs(new - old) > _DRIFT * abs(old)).any() for new, old in pairs))


def _sizes(P: ParMatrix) -> tuple[Vector, Vector]:
    return np.asarray(P.diagonal), P.row_sizes()
