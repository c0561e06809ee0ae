"""What a callback is shown."""

from collections.abc import Callable
from typing import Any

from parcg.arrays import Vector


class State:
    """`iteration`, `residual_norm` (as the recurrence gives it) and `x`."""

    def __init__(self, iteration: int, residual_norm: float, source: Callable[[], Vector] | None) -> None:
        self.iteration, self.residual_norm, self.source = iteration, residual_norm, source

    @property
    def x(self) -> Vector:
        """A copy of this rank's entries of the iterate, made when it is asked for."""
        if self.source is None:
            raise RuntimeError(
                f"the solve has gone on from iteration {self.iteration}, and its x is lost: read state.x "
                "inside the callback, and store that"
            )
        return self.source().copy()


Callback = Callable[[State], Any]
