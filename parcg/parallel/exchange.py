"""Move bulk data between ranks: never pickled, and in pieces that MPI's 32-bit counts can hold."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np

from parcg.arrays import Indices, Vector, pointers
from parcg.parallel.communicator import Communicator
from parcg.parallel.mpi import MPI

PIECE_BYTES = 2**30
_TAG = 1


def pieces(array: Vector, counts: Indices) -> Iterator[tuple[int, Any]]:
    """Cut an array, of which counts[k] entries in turn concern rank k, into (rank, buffer)."""
    bounds = pointers(counts)
    for rank in np.flatnonzero(counts).tolist():
        raw = array[bounds[rank] : bounds[rank + 1]].reshape(-1).view(np.uint8)
        for start in range(0, len(raw), PIECE_BYTES):
            yield rank, (raw[start : start + PIECE_BYTES], MPI.BYTE)


class Redistribution:
    """A redistribution in which this rank sends sent[k] consecutive entries to rank k."""

    def __init__(self, mpi: Communicator, sent: Any) -> None:
        self.mpi = mpi
        self.sent = np.ascontiguousarray(sent, np.int64)
        self.received = np.empty_like(self.sent)
        mpi.comm.Alltoall(self.sent, self.received)

    def reversed(self) -> "Redistribution":
        """The way back, for one answer to each entry received."""
        back = copy(self)
        back.sent, back.received = self.received, self.sent
        return back

    def forward(self, array: Vector) -> Vector:
        """What the ranks send here, in their order. All must give the same type, and may give whole rows."""
        with self.mpi.together():
            array = np.ascontiguousarray(array)
            arrived = np.empty((int(self.received.sum()), *array.shape[1:]), array.dtype)
        return self.exchange(array, arrived)

    def exchange(self, array: Vector, arrived: Vector | None = None) -> Vector:
        """`forward`, for a loop: it makes no reduction, and so a lack of memory is not agreed."""
        comm = self.mpi.comm
        arrived = np.empty(int(self.received.sum()), array.dtype) if arrived is None else arrived
        requests = [comm.Irecv(piece, rank, _TAG) for rank, piece in pieces(arrived, self.received)]
        requests += [comm.Isend(piece, rank, _TAG) for rank, piece in pieces(array, self.sent)]
        MPI.Request.Waitall(requests)
        return arrived


def overlaps(start: int, stop: int, offsets: Indices) -> Indices:
    """How much of the range from `start` to `stop` lies between each pair of `offsets`."""
    return np.diff(np.clip(offsets, start, stop))
