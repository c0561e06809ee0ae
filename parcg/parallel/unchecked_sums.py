"""Allreduce of a few scalars, without the error and signal flags that `Communicator.sums` adds.

They are safe only where no error or signal can arise: in an iteration that runs none of the user's code.
"""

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


class UncheckedSums:
    """Allreduce of up to six scalars.

    MPICH's Allreduce takes twice as long once the count reaches the number of ranks. So the scalars are
    packed in pairs as complex numbers, which halves the count. On two ranks, more than one pair is
    exchanged by a send and a receive instead.
    """

    def __init__(self, comm: MPI.Intracomm, seconds: list[float]) -> None:
        self._comm = comm
        self._size = comm.size
        self._seconds = seconds
        sent, received = np.zeros((2, 6))
        # Each of these lists is indexed by the number of scalars.
        self._write = [partial(Struct(f"{n}d").pack_into, sent.data, 0) for n in range(7)]
        self._read = [received[:n].data for n in range(7)]
        self._buffers: list[Any] = [
            [(each.data, (n + 1) // 2, MPI.C_DOUBLE_COMPLEX) for each in (sent, received)] for n in range(7)
        ]
        self._exchange: list[MPI.Prequest] = []
        if comm.size == 2:
            self._exchange = [
                comm.Recv_init(received, 1 - comm.rank, _TAG),
                comm.Send_init(sent, 1 - comm.rank, _TAG),
            ]

    def free(self) -> None:
        while self._exchange:
            self._exchange.pop().Free()

    def sums(self, *values: float) -> Sequence[float]:
        """The sum of each value over the ranks."""
        if self._size == 1:
            return values
        started = perf_counter()
        n = len(values)
        self._write[n](*values)
        if n > 2 and self._exchange:
            _start(self._exchange)
            _wait(self._exchange)
            sums = list(map(add, values, self._read[n]))
        else:
            self._comm.Allreduce(*self._buffers[n])
            sums = self._read[n].tolist()
        self._seconds[0] += perf_counter() - started
        return sums

    def start(self, *values: float) -> Callable[[], Sequence[float]]:
        """Non-blocking `sums`. Returns a function that waits for the result, and which must be called."""
        if self._size == 1:
            return lambda: values
        started = perf_counter()
        n = len(values)
        self._write[n](*values)
        _start(self._exchange)
        requests: Any = self._exchange or [self._comm.Iallreduce(*self._buffers[n])]
        self._seconds[0] += perf_counter() - started

        def finish() -> Sequence[float]:
            started = perf_counter()
            _wait(requests)
            self._seconds[0] += perf_counter() - started
            return list(map(add, values, self._read[n])) if self._exchange else self._read[n].tolist()

        return finish
