"""What every matrix learns of its entries at intake, in one sum and one maximum over the ranks."""

import math
from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.parallel.communicator import Communicator

NOISE = 1e-13
"""The rounding error left where terms should cancel, relative to the row's largest entry."""


class Summary(NamedTuple):
    """The same on all ranks. `facts.py` has what takes products to find."""

    entries: int = 0
    positive: int = 0
    negative: int = 0
    zero: int = 0
    """How many diagonal entries have a positive real part, a negative one, and are zero."""
    imaginary: int = 0
    """How many have an imaginary part that is more than rounding error."""
    least_diagonal: float = math.inf
    largest_diagonal: float = 0.0
    least_entry: float = 0.0
    """A lower bound on the magnitude of the nonzero entries."""
    defect: float = math.inf
    """The largest relative asymmetry of any pair of entries, as `symmetry.py` defines it."""


def summarise(
    mpi: Communicator, diagonal: Vector, entries: int = 0, least_entry: float = 0.0, defect: float = math.inf
) -> Summary:
    """From this rank's values. Collective."""
    sizes, real, count = abs(diagonal), diagonal.real, np.count_nonzero
    imaginary = count(abs(diagonal.imag) > NOISE * sizes) if diagonal.dtype.kind == "c" else 0
    counts = mpi.sums(entries, count(real > 0), count(real < 0), len(sizes) - count(sizes), imaginary)
    least, largest, least_entry, defect = mpi.maxima(
        -sizes.min(initial=math.inf), sizes.max(initial=0.0), -least_entry, defect
    )
    entries, positive, negative, zero, imaginary = map(int, counts)
    return Summary(entries, positive, negative, zero, imaginary, -least, largest, -least_entry, defect)
