"""Sparse all-to-all of arrays. They are sent as raw bytes, in pieces that fit MPI's 32-bit counts."""

import os
from itertools import accumulate
from typing import Any

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.parallel.communicator import Communicator
from parcg.parallel.mpi import MPI

PIECE_BYTES = 2**30
_TAG = 1  # `halo` uses 2
_HANDSHAKE_TAG = 3  # alternates with 4


class Shares:
    """Message sizes: the k-th segment of an array has counts[k] entries, and goes to or from ranks[k]."""

    def __init__(self, ranks: Indices, counts: Indices) -> None:
        self.ranks, self.counts = ranks, counts
        ends = [0, *accumulate(counts.tolist())]
        self.segments = list(zip(ranks.tolist(), ends, ends[1:], strict=False))
        """The rank, the start and the end of each."""
        self._starts, self.total = ends[:-1], ends[-1]

    @classmethod
    def of(cls, ranks: Any, counts: Any) -> "Shares":
        """Make one, leaving out the ranks whose count is zero."""
        ranks, counts = np.asarray(ranks, np.int64), np.asarray(counts, np.int64)
        return cls(ranks[counts > 0], counts[counts > 0])

    @classmethod
    def of_ranks(cls, ranks: Indices) -> "Shares":
        """From the rank of each entry, in ascending order."""
        is_last = np.empty(len(ranks), bool)
        is_last[-1:] = True
        np.not_equal(ranks[:-1], ranks[1:], out=is_last[:-1])
        ends = is_last.nonzero()[0]
        counts = ends + 1
        counts[1:] -= counts[:-1]
        return cls(ranks[ends].astype(np.int64), counts)

    def expanded(self, lengths: Indices | int) -> "Shares":
        """The message sizes if entry i is replaced by lengths[i] entries, or each by `lengths` entries."""
        if isinstance(lengths, int):
            return Shares(self.ranks, lengths * self.counts)
        return Shares.of(self.ranks, np.add.reduceat(lengths, self._starts) if self.total else [])


def pieces(array: Vector, shares: Shares) -> list[tuple[int, Any]]:
    """Split an array into messages of at most PIECE_BYTES. Returns the rank and the buffer of each."""
    if array.nbytes <= PIECE_BYTES:
        return [(rank, (array[start:end], MPI.BYTE)) for rank, start, end in shares.segments]
    segments = ((rank, array[start:end].reshape(-1).view(np.uint8)) for rank, start, end in shares.segments)
    return [
        (rank, (raw[first : first + PIECE_BYTES], MPI.BYTE))
        for rank, raw in segments
        for first in range(0, len(raw), PIECE_BYTES)
    ]


def _handshake(mpi: Communicator, messages: list[tuple[int, Indices]]) -> list[tuple[int, Indices]]:
    """Send int64 arrays to ranks that do not expect them, as PetscCommBuildTwoSided does.

    Returns those that arrive, by ascending rank. This is the NBX algorithm (Hoefler, Siebert and Lumsdaine
    2010). A synchronous send completes only once it is received, so when every rank's sends are complete, no
    more messages can arrive.
    """
    if mpi.size == 1:
        return messages
    mpi.handshakes += 1  # a rank can be one handshake ahead of another, but not two
    tag = _HANDSHAKE_TAG + mpi.handshakes % 2
    comm = mpi.comm
    sends = [comm.Issend((numbers, MPI.INT64_T), rank, tag) for rank, numbers in messages]
    arrived = {}
    status = MPI.Status()
    barrier = None
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            numbers = arrived[status.source] = np.empty(status.Get_count(MPI.INT64_T), np.int64)
            comm.Recv((numbers, MPI.INT64_T), status.source, tag)
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
        else:
            os.sched_yield()  # ranks may share a core
    return sorted(arrived.items())


class Redistribution:
    """A plan for a sparse all-to-all, in which consecutive segments of an array go to ascending ranks.

    It stores only the ranks that this one communicates with. Collective, unless `received` is given.
    """

    def __init__(self, mpi: Communicator, sent: Shares, received: Shares | None = None) -> None:
        if received is None:
            arrived = _handshake(mpi, list(zip(sent.ranks.tolist(), sent.counts[:, None], strict=True)))
            received = Shares.of([rank for rank, _ in arrived], [count[0] for _, count in arrived])
        self.mpi, self.sent, self.received = mpi, sent, received

    @classmethod
    def sending(cls, mpi: Communicator, sent: Shares, numbers: Indices) -> tuple["Redistribution", Indices]:
        """The plan, and the int64 `numbers` that arrive by it, in one round."""
        arrived = _handshake(mpi, [(rank, numbers[start:end]) for rank, start, end in sent.segments])
        ranks, counts = np.array([(rank, len(each)) for rank, each in arrived], np.int64).reshape(-1, 2).T
        return cls(mpi, sent, Shares(ranks, counts)), np.concatenate([numbers[:0], *dict(arrived).values()])

    def reversed(self) -> "Redistribution":
        """The reverse plan, which sends back one reply for each entry received. Not collective."""
        return Redistribution(self.mpi, self.received, self.sent)

    def expanded(self, sent: Indices | int, received: Indices | int) -> "Redistribution":
        """The plan if each entry is replaced by several, as in `Shares.expanded`. Not collective."""
        return Redistribution(self.mpi, self.sent.expanded(sent), self.received.expanded(received))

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
        if arrived is None:
            arrived = np.empty((self.received.total, *array.shape[1:]), array.dtype)
        if self.sent.total or self.received.total:
            comm, requests = self.mpi.comm, []
            for rank, piece in pieces(arrived, self.received):
                requests.append(comm.Irecv(piece, rank, _TAG))
            for rank, piece in pieces(array, self.sent):
                requests.append(comm.Isend(piece, rank, _TAG))
            MPI.Request.Waitall(requests)
        return arrived

    def exchange_packed(self, *arrays: Vector) -> list[Vector]:
        """`exchange` of several arrays, in one message for each rank."""
        if not self.sent.total and not self.received.total:
            return list(arrays)
        if len(arrays) == 1:
            return [self.exchange(np.ascontiguousarray(arrays[0]))]
        fields = [(str(k), array.dtype, array.shape[1:]) for k, array in enumerate(arrays)]
        packed = np.empty(len(arrays[0]), fields)
        for (name, *_), array in zip(fields, arrays, strict=True):
            packed[name] = array
        arrived = self.exchange(packed)
        return [arrived[name].copy() for name, *_ in fields]

    def forward_rows(self, lengths: Indices, *arrays: Vector) -> list[Vector]:
        """`forward` of a sparse matrix's rows. Returns the lengths that arrive, and then each array."""
        arriving = self.exchange(lengths.astype(np.int64, copy=False))
        return [arriving, *map(self.expanded(lengths, arriving).forward, arrays)]
