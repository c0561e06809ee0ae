"""Recursive coordinate bisection (Berger and Bokhari 1987), in which no rank holds more than its share."""

from itertools import product

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.parallel.communicator import Communicator
from parcg.parallel.exchange import Redistribution
from parcg.parallel.layout import Layout

_PROBES = 64  # the values tried in each round of the search for a median
_WINDOW = 1 / 16  # nodes this near a plane, relative to the part's extent, estimate how many edges it cuts


def projected(points: Vector) -> Vector:
    """The points projected on the normals of the candidate cutting planes: the axes and the diagonals."""
    dimensions = points.shape[1]
    if dimensions > 3:
        return points
    directions = [each for each in product((1, 0, -1), repeat=dimensions) if each > (0,) * dimensions]
    return points @ (np.transpose(sorted(directions, key=np.count_nonzero)) / 4)  # so that no sum overflows


def bisected(given: Layout, points: Vector, edge_lengths: Vector, even: Layout) -> Indices:
    """The sorted old numbers of the nodes that this rank gets. Collective.

    `given` is the layout of `points`, and `even` that of the result. `edge_lengths` holds, for each node and
    each direction of `projected`, the total length of the node's edges along that direction.
    """
    mpi = given.mpi
    axes = points.shape[1]
    numbers = even.redistribute(np.arange(given.start, given.stop), given.start)
    data = even.redistribute(np.hstack([points, edge_lengths]), given.start)
    first, stop = 0, mpi.size  # the group of ranks that shares this rank's part
    for _ in range((mpi.size - 1).bit_length()):
        middle = (first + stop) // 2
        # A rank that is alone in its group keeps its nodes, but still takes part in the exchange.
        is_low = np.ones(even.count, bool)
        low_start = even.start
        high_start = 0
        if stop - first > 1:
            with mpi.consecutive(first, stop) as group:
                count = int(even.offsets[middle] - even.offsets[first])
                is_low = _lower_part(group, projected(data[:, :axes]), data[:, axes:], count)
                low_start = int(even.offsets[first]) + group.before(is_low.sum())
                high_start = int(even.offsets[middle]) + group.before((~is_low).sum())
            first, stop = (first, middle) if mpi.rank < middle else (middle, stop)
        plans = [
            (part, Redistribution(mpi, even.shares_of_range(start, int(part.sum()))))
            for part, start in ((is_low, low_start), (~is_low, high_start))
        ]
        numbers = np.concatenate([plan.forward(numbers[part]) for part, plan in plans])
        data = np.concatenate([plan.forward(data[part]) for part, plan in plans])
    return numbers


def _lower_part(mpi: Communicator, points: Vector, edge_lengths: Vector, count: int) -> Vector:
    """Mark the `count` lowest points of the group, along the direction in which the fewest edges are cut."""
    if not count:
        return np.zeros(len(points), bool)
    planes = _order_statistics(mpi, points, count)
    ends = mpi.max_array(np.array([each.max(axis=0, initial=-np.inf) for each in (points, -points)]))
    with np.errstate(all="ignore"):
        window = _WINDOW * ends.sum(axis=0)
        cut = (edge_lengths / window * np.maximum(1 - abs(points - planes) / window, 0)).sum(axis=0)
    axis = int(np.argmin(np.nan_to_num(np.where(window > 0, mpi.sum_array(cut), np.inf), nan=np.inf)))
    is_low = points[:, axis] < planes[axis]
    tied = np.flatnonzero(points[:, axis] == planes[axis])
    # Points on the plane make up the count, in rank order.
    is_low[tied[: max(0, count - mpi.total(is_low.sum()) - mpi.before(len(tied)))]] = True
    return is_low


def _order_statistics(mpi: Communicator, points: Vector, count: int) -> Vector:
    """The `count`-th smallest value over all ranks, in each direction, by a search on the floats' bits."""
    keys = np.sort(_sortable(np.ascontiguousarray(points.T + 0.0).view(np.int64)), axis=1)
    lows = [-(2**63)] * len(keys)
    span = 2**64
    while span > 1:
        span = -(-span // _PROBES)
        probes = [[min(low + k * span - 1, 2**63 - 1) for k in range(1, _PROBES + 1)] for low in lows]
        below = [np.searchsorted(*each, side="right") for each in zip(keys, np.array(probes), strict=True)]
        steps = np.argmax(mpi.sum_array(np.array(below)) >= count, axis=1).tolist()
        lows = [low + step * span for low, step in zip(lows, steps, strict=True)]
    return _sortable(np.array(lows, np.int64)).view(np.float64)


def _sortable(bits: Indices) -> Indices:
    """Map the bit patterns of floats to integers that sort as the floats do. It is its own inverse."""
    return bits ^ ((bits >> 63) & (2**63 - 1))
