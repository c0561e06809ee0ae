"""Copy a matrix's new values into an existing storage format, through a map called `sources`.

Source 0 is padding, which is −0.0; source 1 is a zero; and source k + 2 is values[k].
"""

import numpy as np
from numba import uint64

from parcg.arrays import Indices, Vector
from parcg.kernels.compiling.jit import ONE, kernel

FIRST = np.uint64(2)


@kernel
def gather(values: Vector, sources: Indices, out: Vector) -> None:
    for k in range(uint64(len(out))):
        if sources[k] >= FIRST:
            out[k] = values[sources[k] - FIRST] + 0.0
        else:
            out[k] = 0.0 if sources[k] else -0.0


@kernel
def refold(
    given: tuple[Indices, Vector],
    first: int,
    sources: tuple[Indices, Indices],
    lower: Vector,
    out: tuple[Indices, Vector],
    listed: int,
) -> int:
    """`gather` a lower triangle, and list the entries that are not Hermitian, as `intake.fold` does.

    `sources` holds the maps of the lower triangle and of the transposed entries. `out` already has `listed`
    entries. Returns their new number.
    """
    (indices, values), (below, above), (places, pairs), count = given, sources, out, uint64(listed)
    for k in range(uint64(len(lower))):
        if below[k] < FIRST:
            lower[k] = -0.0
            continue
        value = lower[k] = values[below[k] - FIRST] + 0.0
        if above[k] >= FIRST and values[above[k] - FIRST] != value.conjugate():
            places[count, 0] = indices[below[k] - FIRST] - first
            places[count, 1] = indices[above[k] - FIRST] - first
            pairs[count, 0], pairs[count, 1] = values[above[k] - FIRST] + 0.0, value.conjugate()
            count += ONE
    return count
