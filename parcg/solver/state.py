"""What a callback is shown."""

from collections.abc import Callable

from parcg.arrays import Vector


class State:
    """What a solve's callback is given after each iteration.

    Attributes
    ----------
    iteration : int
        How many iterations are done.
    residual_norm : float
        As the recurrence gives it.
    source
        Internal. What makes `x`, until the solve goes on.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(8)
    >>> seen = []
    >>> result = parcg.solve(A, np.ones(A.rows.count), callback=lambda state: seen.append(state.iteration))
    >>> seen[:3]
    [1, 2, 3]
    """

    def __init__(self, iteration: int, residual_norm: float, source: Callable[[], Vector] | None) -> None:
        self.iteration, self.residual_norm, self.source = iteration, residual_norm, source

    @property
    def x(self) -> Vector:
        """A copy of this rank's entries of the iterate. After the callback, reading it is an error."""
        if self.source is None:
            raise RuntimeError(
                f"the solve has gone on from iteration {self.iteration}, and its x is lost: read state.x "
                "inside the callback, and store that"
            )
        return self.source().copy()


Callback = Callable[[State], object]
