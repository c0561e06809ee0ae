"""Follow values through a change of format, by sending their numbers through it once."""

from typing import Any

import numpy as np

from parcg.arrays import Indices, Vector, aligned, index_type
from parcg.kernels.formats import refill

FIRST = int(refill.FIRST)
_NORMAL = 2**23  # the bits of the least normal float32, which has too few digits to count otherwise
MOST = 2**31 - 2**25
"""The values that can be numbered in single precision."""


def numbered(count: int, dtype: Any) -> Vector:
    """Values that say where they stand."""
    if dtype == np.float32:
        return np.arange(_NORMAL + FIRST, _NORMAL + FIRST + count, dtype=np.uint32).view(np.float32)
    return np.arange(FIRST, FIRST + count, dtype=np.float64).astype(dtype, copy=False)


def sources_of(moved: Vector) -> Indices:
    """For `refilled`, from `numbered` values that have been moved about and padded with zeros."""
    numbers = moved.view(np.uint32) - np.uint32(_NORMAL) if moved.dtype == np.float32 else moved.real
    sources, zeros = numbers.astype(index_type(int(numbers.max(initial=0)) + 1)), np.flatnonzero(moved == 0)
    sources[zeros] = ~np.signbit(moved.real[zeros])
    return sources


def refilled(values: Vector, sources: Indices) -> Vector:
    """`values`, moved as the numbers were."""
    refill.gather(read_only(values), sources, out := aligned(len(sources), values.dtype))
    return out


def read_only(array: Vector) -> Vector:
    """One compiled kernel then serves writable and read-only input alike."""
    view = np.require(array, array.dtype.newbyteorder("="), ["C", "A"]).view()
    view.flags.writeable = False
    return view
