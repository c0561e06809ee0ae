"""Sums that carry no error or signal, for where no code of the user's has run since one that does."""

from collections.abc import Callable
from operator import add
from time import perf_counter
from typing import Any

import numpy as np

from parcg.parallel.mpi import MPI

_TAG = 5


class BareSums:
    """Of up to six numbers, in the latency of one.

    MPICH takes twice as long for a list that has an item for each rank. So the numbers travel in pairs, as
    complex ones, and two ranks simply swap them.
    """

    def __init__(self, comm: MPI.Intracomm, seconds: list[float]) -> None:
        self._comm, self._seconds, self._other = comm, seconds, 1 - comm.rank if comm.size == 2 else None
        self._is_alone = comm.size == 1
        mine, totals = np.zeros((2, 6))
        self._buffers: list[Any] = [
            (
                mine[:n].data,
                totals[:n].data,
                *((each, (n + 1) // 2, MPI.C_DOUBLE_COMPLEX) for each in (mine, totals)),
            )
            for n in range(7)
        ]

    def __call__(self, *values: float) -> list[float]:
        if self._is_alone:
            return list(values)
        started = perf_counter()
        mine, totals, sent, received = self._buffers[len(values)]
        for k, value in enumerate(values):
            mine[k] = value
        if self._other is None:
            self._comm.Allreduce(sent, received)
            sums = totals.tolist()
        else:
            self._comm.Sendrecv(mine, self._other, _TAG, totals, self._other, _TAG)
            sums = list(map(add, values, totals))
        self._seconds[0] += perf_counter() - started
        return sums

    def start(self, *values: float) -> Callable[[], list[float]]:
        """The result waits for the sums, and must be called."""
        if self._is_alone:
            return lambda: list(values)
        started, comm, other = perf_counter(), self._comm, self._other
        mine, totals, sent, received = self._buffers[len(values)]
        for k, value in enumerate(values):
            mine[k] = value
        if other is None:
            requests = [comm.Iallreduce(sent, received)]
        else:
            requests = [comm.Irecv(totals, other, _TAG), comm.Isend(mine, other, _TAG)]
        self._seconds[0] += perf_counter() - started

        def finish() -> list[float]:
            started = perf_counter()
            MPI.Request.Waitall(requests)
            self._seconds[0] += perf_counter() - started
            return totals.tolist() if other is None else list(map(add, values, totals))

        return finish
