"""Index maps that repeat a format conversion for new values.

The conversion runs once on an array whose values encode their own indices (`numbered`). Its output then shows
where each value went (`sources_of`), and later conversions are a single gather (`refilled`).
"""

from typing import Any

import numpy as np

from parcg.arrays import Indices, Vector, aligned, index_type
from parcg.kernels.formats import refill

FIRST = int(refill.FIRST)
# A float32 cannot count beyond 2²⁴, so indices are stored as its bit patterns, from the least normal number.
_NORMAL = 2**23
MOST = 2**31 - 2**25
"""The longest array that `numbered` can make in single precision."""


def numbered(count: int, dtype: Any) -> Vector:
    """An array whose values encode their own indices."""
    if dtype == np.float32:
        return np.arange(_NORMAL + FIRST, _NORMAL + FIRST + count, dtype=np.uint32).view(np.float32)
    return np.arange(FIRST, FIRST + count, dtype=np.float64).astype(dtype, copy=False)


def sources_of(moved: Vector) -> Indices:
    """The index map for `refilled`, from a `numbered` array that has been permuted and padded with zeros."""
    numbers = moved.view(np.uint32) - np.uint32(_NORMAL) if moved.dtype == np.float32 else moved.real
    sources = numbers.astype(index_type(int(numbers.max(initial=0)) + 1))
    zeros = np.flatnonzero(moved == 0)
    sources[zeros] = ~np.signbit(moved.real[zeros])  # 0 for padding (−0.0), and 1 for a stored zero
    return sources


def refilled(values: Vector, sources: Indices) -> Vector:
    """`values`, permuted and padded as the index map `sources` says."""
    out = aligned(len(sources), values.dtype)
    refill.gather(read_only(values), sources, out)
    return out


def read_only(array: Vector) -> Vector:
    """A read-only view. Numba would otherwise compile a kernel twice: for writable and read-only input."""
    view = np.require(array, array.dtype.newbyteorder("="), ["C", "A"]).view()
    view.flags.writeable = False
    return view
