"""Tell a singular, inconsistent system from one that is merely hard."""

import math

from parcg.methods.guards import is_null
from parcg.methods.system import Iterate, System

_FAR_OFF = 1e-3  # of the first residual: a solve that has come closer is not stuck in the null space
_RISE = 1e4  # of the residual over its least value, which is cause to look at x
_FURTHER_RISE = 10.0  # before the next look, as each costs two products


class NullSpaceWatch:
    """On an inconsistent system, x runs off along a null vector, and the residual stalls or rises."""

    def __init__(self, system: System, x: Iterate, first_norm: float) -> None:
        self._system, self._x, self._first_norm = system, x, first_norm
        self._alarm = math.inf

    def restart(self) -> None:
        self._alarm = math.inf

    def x_is_null(self, residual_norm: float) -> bool:
        A, far_off = self._system.A, residual_norm > _FAR_OFF * self._first_norm
        return far_off and A.rows == A.columns and is_null(self._system, self._x.values, strictly=True)

    def sees_x_run_off(self, residual_norm: float) -> bool:
        """Once an iteration, unless the method can tell from its own curvature."""
        if residual_norm > self._alarm:
            self._alarm = _FURTHER_RISE * residual_norm
            return self.x_is_null(residual_norm)
        if self._alarm > _FURTHER_RISE * _RISE * residual_norm:
            self._alarm = _RISE * residual_norm
        return False
