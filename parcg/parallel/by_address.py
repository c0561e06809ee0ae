"""Call MPI from compiled code, by the addresses of its functions. No other file knows how.

With few rows on a rank, a call from Python costs more than the kernel or the message that it starts. So a
`Program` records its steps in a table, and from then on is one compiled call. Both ways send the same
messages and give the same results, so the ranks need not all take the same way.
"""

import ctypes
import os
import platform
import sys
from array import array
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.compiling import internals
from parcg.kernels.compiling.tables import Table
from parcg.kernels.table import UNSUITED, run_table
from parcg.kernels.vectors import real_dot, take_advanced
from parcg.parallel.mpi import MPI
from parcg.parallel.steps import AT_ONCE, Runner
from parcg.parallel.unchecked_sums import UncheckedSums

if TYPE_CHECKING:
    from parcg.parallel.communicator import Communicator

VARIABLE = "PARCG_MPI_CALLS"
# A wrong call would crash rather than fail the test, so only these libraries are tried.
_KNOWN = ("MPICH", "Open MPI", "Intel MPI", "MVAPICH")
_STATUS_BYTES = 64  # more than any of them has in an MPI_Status
_TAG = 5

Steps = Callable[[Runner, Vector, Vector, Vector, float, float], Sequence[float]]
"""From a runner, three vectors of one length and type, and two scalars, to the results of the last steps."""

obstacle: str | None = "it has not been tested yet"
"""Why this process takes every step from Python, or None if it records them."""
_has_failed = False


class Program:
    """Steps that are taken many times. Which steps they are must not depend on the inputs."""

    def __init__(self, steps: Steps, can_record: bool = True) -> None:
        self._steps = steps
        self._is_to_be_recorded = can_record and obstacle is None
        self._run: Callable[..., int] | None = None

    def __call__(self, u: Vector, v: Vector, w: Vector, a: float, b: float) -> Sequence[float]:
        if self._run is not None:
            status = self._run(u, v, w, a, b)
            if not status:
                return self._results.tolist()
            if status != UNSUITED:
                raise MPI.Exception(status)
        elif self._is_to_be_recorded:
            self._is_to_be_recorded = False
            self.record(u)
            return self(u, v, w, a, b)
        return self._steps(AT_ONCE, u, v, w, a, b)

    def record(self, like: Vector) -> None:
        """Make the table, for such vectors. Not collective."""
        try:
            table = Table(like, MPI.Get_address, _function("MPI_Wtime"))
            first, count = _consecutive(self._steps(_Recorder(table), *table.inputs))
        except Exception:
            if internals.failure:  # Numba has just proved to be one that parcg does not know
                return
            raise
        self._results = table.cells.view(float)[first : first + count].data
        self._kept = table.kept
        self._run = partial(run_table, table.finished(), table.cells)


class _Recorder(Runner):
    """Writes each step in a table. For a kernel's results, it returns the cells that will hold them."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def __call__(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        return self._table.add_kernel(kernel, *arguments)

    def zero(self, v: Vector) -> None:
        self._table.add_function(_function("memset"), v, 0, len(v) * v.itemsize, is_checked=False)

    def copy(self, source: Vector, target: Vector) -> None:
        if (source.dtype, source.shape) != (target.dtype, target.shape):
            raise TypeError("a table copies only between like vectors")
        size = len(target) * target.itemsize
        self._table.add_function(_function("memmove"), target, source, size, is_checked=False)

    def start(self, requests: list[MPI.Prequest]) -> None:
        if requests:
            self._table.add_function(_function("MPI_Startall"), len(requests), self._handles(requests))

    def wait(self, requests: list[MPI.Prequest], timer: Vector | None = None) -> None:
        if requests:
            arguments = self._handles(requests), bytearray(_STATUS_BYTES * len(requests))
            self._table.add_function(_function("MPI_Waitall"), len(requests), *arguments, timer=timer)

    def sums(self, over: UncheckedSums, values: Sequence[Any]) -> Sequence[Any]:
        if over.comm.size == 1:
            return values
        table, (_, count) = self._table, _consecutive(values)
        if count % 2:  # `UncheckedSums` says why they go in pairs
            _consecutive([values[-1], table.new_cell()])
        totals = [table.new_cell() for _ in range(count + count % 2)]
        buffers = table.address(values[0]), table.address(totals[0])
        handles = map(_handle, (MPI.C_DOUBLE_COMPLEX, MPI.SUM, over.comm))
        table.add_function(_function("MPI_Allreduce"), *buffers, len(totals) // 2, *handles, timer=over.timer)
        return totals[:count]

    def _handles(self, requests: list[MPI.Prequest]) -> Any:
        """A persistent request keeps its handle, so copies serve as well."""
        self._table.kept.append(requests)
        return array(_handle_code(), map(_handle, requests))


def _consecutive(cells: Sequence[Any]) -> tuple[int, int]:
    """The number of the first cell, and how many there are."""
    first = cells[0].number
    if [each.number for each in cells] != list(range(first, first + len(cells))):
        raise TypeError("these are not the results of consecutive kernels")
    return first, len(cells)


@cache
def _handle_code() -> str:
    """A handle is a 32-bit integer in MPICH, and a pointer in Open MPI."""
    return {4: "I", 8: "Q"}[MPI._sizeof(MPI.Request)]  # noqa: SLF001


def _handle(of: Any) -> int:
    handle = MPI._handleof(of)  # noqa: SLF001
    return handle & 0xFFFFFFFF if _handle_code() == "I" else handle


@cache
def _function(name: str) -> int:
    """As the linker finds it for mpi4py: in a profiling library if one is preloaded, and else in its MPI."""
    found = getattr(ctypes.CDLL(None), name, None) or getattr(ctypes.CDLL(MPI.__file__), name)
    return int(ctypes.cast(found, ctypes.c_void_p).value or 0)


def test_once(mpi: "Communicator") -> None:
    """Set `obstacle`, by a test on all the ranks, unless this communicator has had one. Collective."""
    global obstacle, _has_failed
    if mpi.has_tested_calls:
        return
    found = obstacle if _has_failed else _reason_not_to_try()
    comm, inbox, outbox = mpi.comm, np.zeros(2), np.zeros(2)
    ring = [
        comm.Recv_init(inbox, (mpi.rank - 1) % mpi.size, _TAG),
        comm.Send_init(outbox, (mpi.rank + 1) % mpi.size, _TAG),
    ]

    def steps(run: Runner, u: Vector, v: Vector, w: Vector, a: float, b: float) -> Sequence[float]:
        run(take_advanced, u, b, v, np.array([1, 0], np.uint32), outbox)
        run.start(ring)
        run.wait(ring, np.zeros(1))
        return run.sums(mpi.unchecked, [run(real_dot, inbox, w)])

    program = Program(steps, can_record=False)
    try:
        if found is None:
            program.record(inbox)
    except Exception as error:
        found = f"{type(error).__name__}: {error}"
    if mpi.any(found):
        found = mpi.max(found or "")
    else:
        u, v, w = (np.array([mpi.rank + k, 2.0**k]) for k in range(3))
        if mpi.any(list(program(u, v, w, 0.0, 0.5)) != list(steps(AT_ONCE, u, v, w, 0.0, 0.5))):
            found = "calls by address gave a wrong result in a test"
    for request in ring:
        request.Free()
    obstacle, _has_failed, mpi.has_tested_calls = found, found is not None, True


def _reason_not_to_try() -> str | None:
    if os.environ.get(VARIABLE) == "mpi4py":
        return f"{VARIABLE}=mpi4py is set"
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return f"parcg does not know how to call by address on {sys.platform} for {platform.machine()}"
    if (vendor := MPI.get_vendor()[0]) not in _KNOWN:
        return f"parcg does not know how to call this MPI ({vendor}) by address"
    return internals.failure and "parcg does not know this Numba"
