"""Move bulk data between ranks: never pickled, and in pieces that MPI's 32-bit counts can hold."""

import os
from collections.abc import Iterator
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from parcg.arrays import Indices, Vector, pointers
from parcg.parallel.communicator import Communicator
from parcg.parallel.mpi import MPI

PIECE_BYTES = 2**30
_TAG, _HANDSHAKE_TAG = 1, 3  # a scatter's messages have 2, and every other handshake's 4


class Shares(NamedTuple):
    """An array cut into runs, of which the k-th has counts[k] entries and concerns ranks[k]."""

    ranks: Indices
    counts: Indices

    @classmethod
    def of(cls, ranks: Any, counts: Any) -> "Shares":
        """Without the empty runs."""
        ranks, counts = np.asarray(ranks, np.int64), np.asarray(counts, np.int64)
        return cls(ranks[counts > 0], counts[counts > 0])

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def expanded(self, lengths: Indices | int) -> "Shares":
        """If each entry becomes so many."""
        if isinstance(lengths, int):
            return Shares(self.ranks, lengths * self.counts)
        return Shares.of(self.ranks, np.diff(pointers(lengths)[pointers(self.counts)]))


def pieces(array: Vector, shares: Shares) -> Iterator[tuple[int, Any]]:
    """Cut an array into (rank, buffer)."""
    end = 0
    for rank, count in zip(shares.ranks.tolist(), shares.counts.tolist(), strict=True):
        raw, end = array[end : end + count].reshape(-1).view(np.uint8), end + count
        for start in range(0, len(raw), PIECE_BYTES):
            yield rank, (raw[start : start + PIECE_BYTES], MPI.BYTE)


def _handshake(mpi: Communicator, sent: Shares) -> Shares:
    """Who sends here, and how much (Hoefler, Siebert and Lumsdaine 2010).

    A synchronous send ends only once it is received, so when all ranks' have, nothing more can come.
    """
    if mpi.size == 1:
        return sent
    mpi.handshakes += 1  # a rank can be one handshake ahead of another, but not two
    comm, tag, heard, status = mpi.comm, _HANDSHAKE_TAG + mpi.handshakes % 2, [], MPI.Status()
    sends = [comm.Issend(sent.counts[k : k + 1], rank, tag) for k, rank in enumerate(sent.ranks.tolist())]
    barrier, count = None, np.empty(1, np.int64)
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            comm.Recv(count, status.source, tag)
            heard.append((status.source, int(count[0])))
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
        else:
            os.sched_yield()  # ranks may share a core
    return Shares.of(*np.array(sorted(heard), np.int64).reshape(-1, 2).T)


class Redistribution:
    """This rank sends consecutive runs of entries to ascending ranks. It keeps nothing of the other ranks."""

    def __init__(self, mpi: Communicator, sent: Shares) -> None:
        self.mpi, self.sent, self.received = mpi, sent, _handshake(mpi, sent)

    def reversed(self) -> "Redistribution":
        """The way back, for one answer to each entry received."""
        back = copy(self)
        back.sent, back.received = self.received, self.sent
        return back

    def expanded(self, sent: Indices | int, received: Indices | int) -> "Redistribution":
        """If each entry stands for a run of these lengths. Local."""
        wider = copy(self)
        wider.sent, wider.received = self.sent.expanded(sent), self.received.expanded(received)
        return wider

    def forward(self, array: Vector) -> Vector:
        """What the ranks send here, in their order. All must give the same type, and may give whole rows."""
        with self.mpi.together():
            array = np.ascontiguousarray(array)
            arrived = np.empty((self.received.total, *array.shape[1:]), array.dtype)
        return self.exchange(array, arrived)

    def exchange(self, array: Vector, arrived: Vector | None = None) -> Vector:
        """`forward`, for a loop or a halo: it makes no reduction, and so a lack of memory is not agreed."""
        comm = self.mpi.comm
        if arrived is None:
            arrived = np.empty((self.received.total, *array.shape[1:]), array.dtype)
        requests = [comm.Irecv(piece, rank, _TAG) for rank, piece in pieces(arrived, self.received)]
        requests += [comm.Isend(piece, rank, _TAG) for rank, piece in pieces(array, self.sent)]
        MPI.Request.Waitall(requests)
        return arrived
