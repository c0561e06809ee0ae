"""Recursive coordinate bisection (Berger and Bokhari 1987), in which no rank holds more than its share."""

from itertools import product

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.parallel.communicator import Communicator
from parcg.parallel.exchange import Redistribution
from parcg.parallel.layout import Layout

_PROBES = 64  # a round of the search for a median tries so many values
_WINDOW = 1 / 16  # of a part's extent: the edges that a plane would cut are estimated from so near it


def projected(points: Vector) -> Vector:
    """On the directions across which a cut is tried: the axes, and in 2-D and 3-D the diagonals."""
    dimensions = points.shape[1]
    if dimensions > 3:
        return points
    directions = [each for each in product((1, 0, -1), repeat=dimensions) if each > (0,) * dimensions]
    return points @ (np.transpose(sorted(directions, key=np.count_nonzero)) / 4)  # so that no sum overflows


def bisected(given: Layout, points: Vector, reach: Vector, even: Layout) -> Indices:
    """The old numbers, ascending, of the nodes that this rank gets. `even` says how many. Collective.

    For each node and `projected` direction, `reach` is the summed length of the node's edges along it.
    """
    mpi, first, stop, axes = given.mpi, 0, given.mpi.size, points.shape[1]
    arrays = [np.arange(given.start, given.stop), np.hstack([points, reach])]
    arrays = [even.redistribute(each, given.start) for each in arrays]
    for _ in range((mpi.size - 1).bit_length()):
        middle, is_low, low_start, high_start = (first + stop) // 2, np.ones(even.count, bool), even.start, 0
        if stop - first > 1:
            with mpi.consecutive(first, stop) as group:
                count = int(even.offsets[middle] - even.offsets[first])
                is_low = _lower_part(group, projected(arrays[1][:, :axes]), arrays[1][:, axes:], count)
                low_start = int(even.offsets[first]) + group.before(is_low.sum())
                high_start = int(even.offsets[middle]) + group.before((~is_low).sum())
            first, stop = (first, middle) if mpi.rank < middle else (middle, stop)
        plans = [
            (part, Redistribution(mpi, even.shares_of_range(start, int(part.sum()))))
            for part, start in ((is_low, low_start), (~is_low, high_start))
        ]
        arrays = [np.concatenate([plan.forward(each[part]) for part, plan in plans]) for each in arrays]
    return arrays[0]


def _lower_part(mpi: Communicator, points: Vector, reach: Vector, count: int) -> Vector:
    """Which points are among the `count` lowest, along the direction in which that cuts the fewest edges."""
    if not count:
        return np.zeros(len(points), bool)
    planes = _order_statistics(mpi, points, count)
    ends = mpi.max_array(np.array([each.max(axis=0, initial=-np.inf) for each in (points, -points)]))
    with np.errstate(all="ignore"):
        window = _WINDOW * ends.sum(axis=0)
        cut = (reach / window * np.maximum(1 - abs(points - planes) / window, 0)).sum(axis=0)
    axis = int(np.argmin(np.nan_to_num(np.where(window > 0, mpi.sum_array(cut), np.inf), nan=np.inf)))
    is_low, tied = points[:, axis] < planes[axis], np.flatnonzero(points[:, axis] == planes[axis])
    is_low[tied[: max(0, count - mpi.total(is_low.sum()) - mpi.before(len(tied)))]] = True
    return is_low


def _order_statistics(mpi: Communicator, points: Vector, count: int) -> Vector:
    """In each direction, the least value that so many points do not exceed."""
    keys = np.sort(_in_order(np.ascontiguousarray(points.T + 0.0).view(np.int64)), axis=1)
    lows, span = [-(2**63)] * len(keys), 2**64
    while span > 1:
        span = -(-span // _PROBES)
        probes = [[min(low + k * span - 1, 2**63 - 1) for k in range(1, _PROBES + 1)] for low in lows]
        below = [np.searchsorted(*each, side="right") for each in zip(keys, np.array(probes), strict=True)]
        steps = np.argmax(mpi.sum_array(np.array(below)) >= count, axis=1).tolist()
        lows = [low + step * span for low, step in zip(lows, steps, strict=True)]
    return _in_order(np.array(lows, np.int64)).view(np.float64)


def _in_order(bits: Indices) -> Indices:
    """From the bits of floats to whole numbers in the same order, and back."""
    return bits ^ ((bits >> 63) & (2**63 - 1))
