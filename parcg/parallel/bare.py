"""Sums that carry no error or signal, for where no code of the user's has run since one that does."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import add
from struct import Struct
from time import perf_counter
from typing import Any

import numpy as np

from parcg.parallel.mpi import MPI

_TAG = 5
_start, _wait = MPI.Prequest.Startall, MPI.Request.Waitall


class BareSums:
    """Of up to six numbers, in the latency of one.

    MPICH takes twice as long for a list that has an item for each rank. So the numbers travel in pairs, as
    complex ones, and two ranks swap a list of more than one pair.
    """

    def __init__(self, comm: MPI.Intracomm, seconds: list[float]) -> None:
        self._comm, self._seconds, self._size = comm, seconds, comm.size
        mine, totals = np.zeros((2, 6))
        self._write = [partial(Struct(f"{n}d").pack_into, mine.data, 0) for n in range(7)]
        self._read = [totals[:n].data for n in range(7)]
        self._buffers: list[Any] = [
            [(each.data, (n + 1) // 2, MPI.C_DOUBLE_COMPLEX) for each in (mine, totals)] for n in range(7)
        ]
        self._swap: list[MPI.Prequest] = []
        if comm.size == 2:
            self._swap = [
                comm.Recv_init(totals, 1 - comm.rank, _TAG),
                comm.Send_init(mine, 1 - comm.rank, _TAG),
            ]

    def free(self) -> None:
        while self._swap:
            self._swap.pop().Free()

    def sums(self, *values: float) -> Sequence[float]:
        if self._size == 1:
            return values
        started, n = perf_counter(), len(values)
        self._write[n](*values)
        if n > 2 and self._swap:
            _start(self._swap)
            _wait(self._swap)
            sums = list(map(add, values, self._read[n]))
        else:
            self._comm.Allreduce(*self._buffers[n])
            sums = self._read[n].tolist()
        self._seconds[0] += perf_counter() - started
        return sums

    def start(self, *values: float) -> Callable[[], Sequence[float]]:
        """The result waits for the sums, and must be called."""
        if self._size == 1:
            return lambda: values
        started, n = perf_counter(), len(values)
        self._write[n](*values)
        _start(self._swap)
        requests: Any = self._swap or [self._comm.Iallreduce(*self._buffers[n])]
        self._seconds[0] += perf_counter() - started

        def finish() -> Sequence[float]:
            started = perf_counter()
            _wait(requests)
            self._seconds[0] += perf_counter() - started
            return list(map(add, values, self._read[n])) if self._swap else self._read[n].tolist()

        return finish
