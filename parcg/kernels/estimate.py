"""CG's A-norm error, after Meurant, Papež and Tichý, "Accurate error estimation in CG" (2021)."""

from parcg.arrays import Vector
from parcg.kernels.compiling.jit import kernel, max

_ACCURACY = 0.25  # their τ: the relative error allowed in a squared estimate
_WINDOW = 1e-4  # their TOL: how far back the safety factor looks


@kernel
def accept_estimates(drops: Vector, last: int, estimates: Vector, k: int) -> int:
    """Estimate the squared error of iterates k, k + 1, …, as far as steps 0 … last allow it accurately.

    drops[j] is the decrease of the squared error in step j, so the squared error of iterate k is at least
    the sum of drops[k:]. Returns the first iterate whose estimate needs more steps.
    """
    tail, safety = drops[last], 1.0
    for j in range(last - 1, -1, -1):
        tail += drops[j]
        safety = max(safety, tail / drops[j])  # the most that one drop has underestimated the error
        if j >= k:
            estimates[j] = tail
        elif estimates[k] <= _WINDOW * tail:
            break
    while k < last and safety * drops[last] <= _ACCURACY * (estimates[k] - drops[last]):
        k += 1
    return k
