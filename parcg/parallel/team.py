"""The ranks of a communicator, working together: sums, small messages and agreed errors."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError, whole_number
from parcg.parallel.failures import abort_on_uncaught_exceptions, common_error, start_watchdog
from parcg.parallel.mpi import MPI

T = TypeVar("T")

# Every short sum has one length: a slot for failures, one for a signal, and up to six values.
_FAILED, _SIGNAL, _FIRST_VALUE, _SLOTS = 0, 1, 2, 8


class Team:
    """A private duplicate of the user's communicator, so that no message of ours meets theirs.

    There is one team for each user communicator, and it is freed with that communicator.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm.Dup()
        self.rank, self.size = comm.rank, comm.size
        self.reduction_seconds = 0.0
        self._mine: Any = np.zeros(_SLOTS).data  # a memoryview is quicker to index than an array
        self._totals: Any = np.zeros(_SLOTS).data
        self._buffers = (self._mine, MPI.DOUBLE), (self._totals, MPI.DOUBLE)
        self._pair: Any = np.zeros(2).data
        self._pair_totals: Any = np.zeros(2).data
        self._pair_buffers = (
            (self._pair, 1, MPI.C_DOUBLE_COMPLEX),
            (self._pair_totals, 1, MPI.C_DOUBLE_COMPLEX),
        )
        self._deferred: BaseException | None = None
        self._watchdog: threading.Timer | None = None

    @staticmethod
    def of(comm: MPI.Intracomm | None) -> "Team":
        """The team of `comm`, by default of COMM_WORLD."""
        comm = MPI.COMM_WORLD if comm is None else comm
        if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL or comm.Is_inter():
            raise InputError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
        team: Any = comm.Get_attr(_team_key())
        if team is None:
            abort_on_uncaught_exceptions()
            team = Team(comm)
            comm.Set_attr(_team_key(), team)
        return team

    def sums(self, *values: float) -> list[float]:
        """Up to six sums over the ranks, in one Allreduce that also carries deferred errors."""
        started = perf_counter()
        mine, slot = self._mine, _FIRST_VALUE
        for value in values:
            mine[slot] = value
            slot += 1
        self.comm.Allreduce(*self._buffers)
        totals = self._totals.tolist()
        self.reduction_seconds += perf_counter() - started
        if totals[_FAILED]:
            self._raise_everywhere()
        return totals[_FIRST_VALUE:slot]

    def bare_sums(self, first: float, second: float = 0.0) -> list[float]:
        """Two sums that carry no error or signal, for where no code of the user's has run since a `sums`.

        They travel as one complex number: on a few ranks, MPICH takes twice the latency for a longer list.
        """
        started, pair = perf_counter(), self._pair
        pair[0], pair[1] = first, second
        self.comm.Allreduce(*self._pair_buffers)
        self.reduction_seconds += perf_counter() - started
        return self._pair_totals.tolist()

    @contextmanager
    def sums_meanwhile(self, *values: float) -> Iterator[list[float]]:
        """`sums`, by an Iallreduce that runs beside the block. The list is filled when the block ends."""
        mine, totals = np.array([*self._mine[:_FIRST_VALUE], *values]), np.empty(_FIRST_VALUE + len(values))
        sums: list[float] = []
        started = perf_counter()
        request = self.comm.Iallreduce(mine, totals)
        self.reduction_seconds += perf_counter() - started
        try:
            yield sums
        finally:
            started = perf_counter()
            request.Wait()
            self.reduction_seconds += perf_counter() - started
        sums += totals[_FIRST_VALUE:].tolist()
        self._hear(totals)

    def sum_integers(self, values: Vector) -> Vector:
        """The sum of an int64 array, in one Allreduce that also carries deferred errors."""
        totals = self.sum_array(np.append(np.array(self._mine[:_FIRST_VALUE], np.int64), values))
        self._hear(totals)
        return totals[_FIRST_VALUE:].reshape(values.shape)

    def _hear(self, totals: Vector) -> None:
        self._totals[_SIGNAL] = float(totals[_SIGNAL])
        if totals[_FAILED]:
            self._raise_everywhere()

    def sum_array(self, values: Vector) -> Vector:
        """The sum over the ranks of an array of any length and type."""
        started = perf_counter()
        totals = np.empty_like(values)
        self.comm.Allreduce(values, totals)
        self.reduction_seconds += perf_counter() - started
        return totals

    def max_array(self, values: Vector) -> Vector:
        """The largest of each entry over the ranks."""
        largest = np.empty_like(values)
        self.comm.Allreduce(values, largest, op=MPI.MAX)
        return largest

    def total(self, count: int) -> int:
        """The exact sum of a whole number."""
        return int(self.sum_array(np.array([count], np.int64))[0])

    def before(self, count: int) -> int:
        """The sum of a whole number over the ranks before this one."""
        return int(self.comm.exscan(int(count)) or 0)

    def on_first(self, work: Callable[[], T]) -> T:
        """The small result of work that only rank 0 does."""
        with self.together():
            result = work() if self.rank == 0 else None
        return self.broadcast(result)

    def any(self, condition: Any) -> bool:
        """Whether `condition` holds on any rank."""
        return self.sums(float(bool(condition)))[0] > 0

    def max(self, value: T) -> T:
        """The largest of a small Python value."""
        return self.comm.allreduce(value, op=MPI.MAX)

    def each(self, value: T) -> list[T]:
        """Every rank's small Python value."""
        return self.comm.allgather(value)

    def broadcast(self, value: Any, root: int = 0) -> Any:
        """The root's small Python value."""
        return self.comm.bcast(value, root=root)

    def require_same(self, **settings: Any) -> None:
        """Refuse settings on which the ranks disagree."""
        first = self.broadcast(settings)
        with self.together():
            for name, value in settings.items():
                if value != first.get(name):
                    raise InputError(
                        f"the ranks disagree on {name}: {value!r} here, {first.get(name)!r} on rank 0"
                    )

    def checked_root(self, root: Any) -> int:
        """`root`, if all ranks name the same one and it exists."""
        with self.together():
            if whole_number(root, "root") >= self.size:
                raise InputError(f"root is {root}, but there are only {self.size} ranks")
        self.require_same(root=root)
        return int(root)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Do work that needs no other rank. If it fails on any, all raise the same error."""
        with self.before_a_sum():
            yield
        self.sums()

    @contextmanager
    def before_a_sum(self) -> Iterator[None]:
        """`together`, where the caller makes the sum that ends it."""
        try:
            yield
        except Exception as error:
            self._note(error)

    def defer(self, error: BaseException) -> None:
        """Hold an error from the user's code until the next sum, when all ranks raise it."""
        if getattr(error, "_agreed_by", None) == id(self):
            raise error
        self._note(error)
        if self.size > 1 and self._watchdog is None:
            self._watchdog = start_watchdog(error)

    @contextmanager
    def users_code(self) -> Iterator[None]:
        """Defer what the block raises. Unlike in `together`, it may communicate."""
        try:
            yield
        except Exception as error:
            self.defer(error)

    def signal(self, value: float) -> None:
        """Set this rank's share of a number that travels with every sum from now on."""
        self._mine[_SIGNAL] = value

    @property
    def signalled(self) -> float:
        """The total of the ranks' signals at the last sum."""
        return self._totals[_SIGNAL]

    def _note(self, error: BaseException) -> None:
        if self._deferred is None:
            self._deferred, self._mine[_FAILED] = error, 1.0

    def _raise_everywhere(self) -> None:
        mine, self._deferred, self._mine[_FAILED] = self._deferred, None, 0.0
        error = common_error(self.comm, mine)
        if self._watchdog is not None:
            self._watchdog.cancel()
            self._watchdog = None
        vars(error)["_agreed_by"] = id(self)
        raise error


@cache
def _team_key() -> int:
    def free(comm: MPI.Comm, key: int, team: Team) -> None:
        team.comm.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)
