"""What a callback is shown."""

from collections.abc import Callable

from parcg.arrays import Vector


class State:
    """`iteration`, `residual_norm` (as the recurrence gives it) and `x`."""

    def __init__(self, iteration: int, residual_norm: float, x: Callable[[], Vector]) -> None:
        self.iteration, self.residual_norm, self._x = iteration, residual_norm, x

    @property
    def x(self) -> Vector:
        """A copy of this rank's entries of the iterate, made when it is asked for."""
        return self._x().copy()
