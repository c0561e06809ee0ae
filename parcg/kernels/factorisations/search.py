"""Look a few columns up in a long, sorted row, so that a hub is not read whole for each of its neighbours."""

from numba import uint64

from parcg.arrays import Indices
from parcg.kernels.compiling.jit import ONE, inline

_STEPS_A_SEARCH = 32  # the entries that can be read in order in the time of one bisection


@inline
def pays(wanted: int, length: int) -> bool:
    return length > _STEPS_A_SEARCH * (wanted + ONE)


@inline
def find(indices: Indices, first: int, end: int, column: int) -> int:
    """The place of `column` among first … end − 1, or `end` if it is not there."""
    low, high = uint64(first), uint64(end)
    while low < high:
        middle = (low + high) >> ONE
        low, high = (middle + ONE, high) if indices[middle] < column else (low, middle)
    return low if low < end and indices[low] == column else uint64(end)
