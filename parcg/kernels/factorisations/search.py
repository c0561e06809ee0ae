"""Binary search in a sorted row, so that a very long row is not scanned once for each of its neighbours."""

from numba import uint64

from parcg.arrays import Indices
from parcg.kernels.compiling.jit import ONE, inline

_STEPS_A_SEARCH = 32  # one binary search takes about as long as scanning this many entries


@inline
def pays(wanted: int, length: int) -> bool:
    """Whether `wanted` binary searches are faster than one scan of a row of this length."""
    return length > _STEPS_A_SEARCH * (wanted + ONE)


@inline
def find(indices: Indices, first: int, end: int, column: int) -> int:
    """The position of `column` in indices[first:end], or `end` if it is not there."""
    low, high = uint64(first), uint64(end)
    while low < high:
        middle = (low + high) >> ONE
        low, high = (middle + ONE, high) if indices[middle] < column else (low, middle)
    return low if low < end and indices[low] == column else uint64(end)
