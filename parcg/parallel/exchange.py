"""Sparse all-to-all of arrays. They are sent as raw bytes, in pieces that fit MPI's 32-bit counts."""

import os
from collections.abc import Iterator
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from parcg.arrays import Indices, Vector, pointers
from parcg.parallel.communicator import Communicator
from parcg.parallel.mpi import MPI

PIECE_BYTES = 2**30
_TAG = 1  # `halo` uses 2
_HANDSHAKE_TAG = 3  # alternates with 4


class Shares(NamedTuple):
    """Message sizes: the k-th segment of an array has counts[k] entries, and goes to or from ranks[k]."""

    ranks: Indices
    counts: Indices

    @classmethod
    def of(cls, ranks: Any, counts: Any) -> "Shares":
        """Make one, leaving out the ranks whose count is zero."""
        ranks, counts = np.asarray(ranks, np.int64), np.asarray(counts, np.int64)
        return cls(ranks[counts > 0], counts[counts > 0])

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def expanded(self, lengths: Indices | int) -> "Shares":
        """The message sizes if entry i is replaced by lengths[i] entries, or each by `lengths` entries."""
        if isinstance(lengths, int):
            return Shares(self.ranks, lengths * self.counts)
        return Shares.of(self.ranks, np.diff(pointers(lengths)[pointers(self.counts)]))


def pieces(array: Vector, shares: Shares) -> Iterator[tuple[int, Any]]:
    """Split an array into messages of at most PIECE_BYTES. Yields the rank and the buffer of each."""
    end = 0
    for rank, count in zip(shares.ranks.tolist(), shares.counts.tolist(), strict=True):
        raw = array[end : end + count].reshape(-1).view(np.uint8)
        end += count
        for start in range(0, len(raw), PIECE_BYTES):
            yield rank, (raw[start : start + PIECE_BYTES], MPI.BYTE)


def _handshake(mpi: Communicator, sent: Shares) -> Shares:
    """Find which ranks send to this one, and how much, as PetscCommBuildTwoSided does.

    This is the NBX algorithm (Hoefler, Siebert and Lumsdaine 2010). A synchronous send completes only once
    it is received, so when every rank's sends are complete, no more messages can arrive.
    """
    if mpi.size == 1:
        return sent
    mpi.handshakes += 1  # a rank can be one handshake ahead of another, but not two
    tag = _HANDSHAKE_TAG + mpi.handshakes % 2
    comm = mpi.comm
    sends = [comm.Issend(sent.counts[k : k + 1], rank, tag) for k, rank in enumerate(sent.ranks.tolist())]
    senders = []
    status = MPI.Status()
    count = np.empty(1, np.int64)
    barrier = None
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            comm.Recv(count, status.source, tag)
            senders.append((status.source, int(count[0])))
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
        else:
            os.sched_yield()  # ranks may share a core
    return Shares.of(*np.array(sorted(senders), np.int64).reshape(-1, 2).T)


class Redistribution:
    """A plan for a sparse all-to-all, in which consecutive segments of an array go to ascending ranks.

    It stores only the ranks that this one communicates with.
    """

    def __init__(self, mpi: Communicator, sent: Shares) -> None:
        self.mpi = mpi
        self.sent = sent
        self.received = _handshake(mpi, sent)

    def reversed(self) -> "Redistribution":
        """The reverse plan, which sends back one reply for each entry received. Not collective."""
        back = copy(self)
        back.sent, back.received = self.received, self.sent
        return back

    def expanded(self, sent: Indices | int, received: Indices | int) -> "Redistribution":
        """The plan if each entry is replaced by several, as in `Shares.expanded`. Not collective."""
        wider = copy(self)
        wider.sent, wider.received = self.sent.expanded(sent), self.received.expanded(received)
        return wider

    def forward(self, array: Vector) -> Vector:
        """Send `array`, and return what this rank receives, in the order of the senders' ranks.

        The dtype must be the same on all ranks. An array of several dimensions is sent by rows.
        """
        with self.mpi.together():
            array = np.ascontiguousarray(array)
            arrived = np.empty((self.received.total, *array.shape[1:]), array.dtype)
        return self.exchange(array, arrived)

    def exchange(self, array: Vector, arrived: Vector | None = None) -> Vector:
        """Like `forward`, but without a reduction, so a MemoryError is raised on this rank only."""
        comm = self.mpi.comm
        if arrived is None:
            arrived = np.empty((self.received.total, *array.shape[1:]), array.dtype)
        requests = [comm.Irecv(piece, rank, _TAG) for rank, piece in pieces(arrived, self.received)]
        requests += [comm.Isend(piece, rank, _TAG) for rank, piece in pieces(array, self.sent)]
        MPI.Request.Waitall(requests)
        return arrived
