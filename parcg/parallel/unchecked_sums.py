"""Allreduce of a few scalars, without the error and signal flags that `Communicator.sums` adds.

They are safe only where no error or signal can arise: in an iteration that runs none of the user's code.
"""

from collections.abc import Callable, Sequence
from functools import partial
from struct import Struct
from time import perf_counter
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.parallel.mpi import MPI


class UncheckedSums:
    """Allreduce of up to six scalars. Its time is added to timer[0].

    MPICH's Allreduce takes twice as long once the count reaches the number of ranks. So the scalars are
    packed in pairs as complex numbers, which halves the count.
    """

    def __init__(self, comm: MPI.Intracomm, timer: Vector) -> None:
        self.comm = comm
        self._size = comm.size
        self._seconds: Any = timer.data
        sent, received = np.zeros((2, 6))
        # Each of these lists is indexed by the number of scalars.
        self._write = [partial(Struct(f"{n}d").pack_into, sent.data, 0) for n in range(7)]
        self._read = [received[:n].data for n in range(7)]
        self._buffers: list[Any] = [
            [(each.data, (n + 1) // 2, MPI.C_DOUBLE_COMPLEX) for each in (sent, received)] for n in range(7)
        ]

    def sums(self, *values: float) -> Sequence[float]:
        """The sum of each value over the ranks."""
        if self._size == 1:
            return values
        started = perf_counter()
        n = len(values)
        self._write[n](*values)
        self.comm.Allreduce(*self._buffers[n])
        self._seconds[0] += perf_counter() - started
        return self._read[n].tolist()

    def start(self, *values: float) -> Callable[[], Sequence[float]]:
        """Non-blocking `sums`. Returns a function that waits for the result, and which must be called."""
        if self._size == 1:
            return lambda: values
        started = perf_counter()
        n = len(values)
        self._write[n](*values)
        request = self.comm.Iallreduce(*self._buffers[n])
        self._seconds[0] += perf_counter() - started

        def finish() -> Sequence[float]:
            started = perf_counter()
            request.Wait()
            self._seconds[0] += perf_counter() - started
            return self._read[n].tolist()

        return finish
