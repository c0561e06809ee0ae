"""The ranks of a communicator, working together: sums, small messages and agreed errors."""

import hashlib
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.errors import InputError, whole_number
from parcg.kernels.compiling import node
from parcg.parallel import failures
from parcg.parallel.bare import BareSums
from parcg.parallel.farewell import FAILED, FIRST_VALUE, LEAVING, SIGNAL, SLOTS, Farewell
from parcg.parallel.mpi import LOCK, MPI

T = TypeVar("T")
_MOST_SUBSETS = 32  # that a communicator keeps, since MPICH has only 2,048 communicators in all
_SUBSET_TAG = 6  # after those of `exchange`, `halo` and `bare`


class Communicator:
    """A private duplicate of the user's communicator, so that no message of ours meets theirs.

    There is one for each user communicator, and it is freed with that communicator.
    """

    def __init__(self, comm: MPI.Intracomm, is_subset: bool = False) -> None:
        """A subset's `comm` is ours already, and is used only within a call on the whole."""
        self.comm = comm if is_subset else comm.Dup()
        self._in_lockstep, self.handshakes = is_subset, 0
        self._subsets: dict[bytes, Communicator | None] = {}
        self.rank, self.size = comm.rank, comm.size
        self._seconds = [0.0]
        self._mine: Any = np.zeros(SLOTS).data  # a memoryview is quicker to index than an array
        self._totals: Any = np.zeros(SLOTS).data
        # What each kind of sum needs, in one attribute: a thread's own attributes are slow to look up.
        self._for_sums: Any = (
            self.comm,
            self._seconds,
            self.size == 1,
            *((view, MPI.DOUBLE) for view in (self._mine, self._totals)),
        )
        self.bare = BareSums(self.comm, self._seconds)
        self._deferred: BaseException | None = None
        self._watchdog: threading.Timer | None = None

    @staticmethod
    def of(comm: MPI.Intracomm | None) -> "Communicator":
        """The duplicate of `comm`, by default of COMM_WORLD."""
        comm = MPI.COMM_WORLD if comm is None else comm
        if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL or comm.Is_inter():
            raise InputError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
        with LOCK:
            key = _communicator_key()
            found: Any = comm.Get_attr(key)
            if found is None:
                failures.abort_on_uncaught_exceptions()
            if found is None and comm.size == 1:
                comm.Set_attr(key, found := _SerialCommunicator.made(comm))
        if found is None:  # this waits for other ranks, so it must not hold up other threads
            mpi = Communicator(comm)
            farewell = Farewell(mpi.comm, lambda: mpi._in_lockstep)

            def free() -> None:
                mpi._free_parts()
                farewell.free()

            comm.Set_attr(key, found := (mpi, free))
        return found[0]

    def subset(self, ranks: Indices) -> "tuple[bool, Communicator | None]":
        """Whether these ascending ranks can have a communicator, and that, on them. It is kept for reuse.

        All ranks call this, and only those listed communicate.
        """
        key = hashlib.sha256(ranks.tobytes()).digest()
        if key not in self._subsets and len(self._subsets) < _MOST_SUBSETS:
            self._subsets[key] = self._part(ranks.tolist()) if self.rank in ranks else None
        return key in self._subsets, self._subsets.get(key)

    @contextmanager
    def consecutive(self, first: int, stop: int) -> Iterator["Communicator"]:
        """A passing communicator of consecutive ranks. Only they call this."""
        part = self._part(range(first, stop))
        try:
            yield part
        finally:
            part.comm.Free()

    def _part(self, ranks: Sequence[int]) -> "Communicator":
        whole = self.comm.Get_group()
        group = (
            whole.Range_incl([(ranks[0], ranks[-1], 1)]) if isinstance(ranks, range) else whole.Incl(ranks)
        )
        comm = self.comm.Create_group(group, _SUBSET_TAG)
        group.Free()
        whole.Free()
        part = Communicator(comm, is_subset=True)
        comm.Set_attr(_communicator_key(), (part, part._free_parts))
        return part

    def _free_parts(self) -> None:
        self.bare.free()
        for part in filter(None, self._subsets.values()):
            part.comm.Free()
        self._subsets.clear()

    @property
    def reduction_seconds(self) -> float:
        """The time spent on sums so far."""
        return self._seconds[0]

    def sums(self, *values: float) -> list[float]:
        """Up to six sums over the ranks, in one reduction that also carries deferred errors.

        Every public call starts with one, which is where it learns that a rank has left.
        """
        started = perf_counter()
        comm, seconds, alone, sent, received = self._for_sums
        mine, slot = sent[0], FIRST_VALUE
        for value in values:
            mine[slot] = value
            slot += 1
        if alone or self._in_lockstep:
            comm.Allreduce(sent, received)
        else:  # only this kind can meet a farewell
            comm.Iallreduce(sent, received).Wait()
        totals = received[0].tolist()
        seconds[0] += perf_counter() - started
        if totals[FAILED]:
            self._raise_everywhere(totals[FAILED])
        return totals[FIRST_VALUE:slot]

    def start_sums(self, *values: float) -> Callable[[], list[float]]:
        """`sums`, by an Iallreduce. The result waits for it, and must be called."""
        (mine, totals), end = np.zeros((2, SLOTS)), FIRST_VALUE + len(values)
        mine[:end] = *self._mine[:FIRST_VALUE], *values
        started = perf_counter()
        request = self.comm.Iallreduce(mine, totals)
        self._seconds[0] += perf_counter() - started

        def finish() -> list[float]:
            started = perf_counter()
            request.Wait()
            self._seconds[0] += perf_counter() - started
            self._hear(totals)
            return totals[FIRST_VALUE:end].tolist()

        return finish

    def sum_integers(self, values: Vector) -> Vector:
        """The sum of an int64 array, in one Allreduce that also carries deferred errors."""
        totals = self.sum_array(np.append(np.array(self._mine[:FIRST_VALUE], np.int64), values))
        self._hear(totals)
        return totals[FIRST_VALUE:].reshape(values.shape)

    def _hear(self, totals: Vector) -> None:
        self._totals[SIGNAL] = float(totals[SIGNAL])
        if totals[FAILED]:
            self._raise_everywhere(totals[FAILED])

    def sum_array(self, values: Vector) -> Vector:
        """The sum over the ranks of an array of any length and type."""
        started = perf_counter()
        totals = np.empty_like(values)
        self.comm.Allreduce(values, totals)
        self._seconds[0] += perf_counter() - started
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

    def ends(self, value: float) -> tuple[Any, Any]:
        """The least and the largest of a number."""
        negated, largest = self.max_array(np.array([-value, value])).tolist()
        return -negated, largest

    @contextmanager
    def on_node(self) -> Iterator[MPI.Comm]:
        """The ranks that share this one's memory."""
        ranks = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        try:
            yield ranks
        finally:
            ranks.Free()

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
        except BaseException as error:
            self._note(error)

    @contextmanager
    def lockstep(self) -> Iterator[None]:
        """Do work in which no rank can leave unnoticed, so that sums may use the quicker Allreduce.

        An exception that escapes the block is raised on all ranks if all come to its end. If they are
        waiting inside it instead, the job is ended. A block within another does nothing.
        """
        if self._in_lockstep:
            yield
            return
        self.sums()
        self._in_lockstep = True
        try:
            yield
        except BaseException as error:
            alike = isinstance(error, InputError) or hasattr(error, "result")
            self.defer(error, failures.PATIENT_SECONDS if alike else failures.BRIEF_SECONDS)
        finally:
            self._in_lockstep = False
        self.sums()

    def defer(self, error: BaseException, seconds: float = failures.PATIENT_SECONDS) -> None:
        """Hold an error from the user's code until the next sum, when all ranks raise it.

        If that sum is not made within `seconds`, the job is ended.
        """
        if getattr(error, "_agreed_by", None) == id(self):
            raise error
        self._note(error)
        if self.size > 1 and self._watchdog is None:
            self._watchdog = failures.start_watchdog(error, seconds)

    @contextmanager
    def users_code(self) -> Iterator[None]:
        """Defer what the block raises. Unlike in `together`, it may communicate."""
        try:
            yield
        except BaseException as error:
            self.defer(error)

    def signal(self, value: float) -> None:
        """Set this rank's share of a number that travels with every sum from now on."""
        self._mine[SIGNAL] = value

    @property
    def signalled(self) -> float:
        """The total of the ranks' signals at the last sum."""
        return self._totals[SIGNAL]

    def _note(self, error: BaseException) -> None:
        if isinstance(error, GeneratorExit):  # garbage collection, which the ranks do not do together
            raise error
        if self._deferred is None:
            self._deferred, self._mine[FAILED] = error, 1.0

    def _raise_everywhere(self, failed: float) -> None:
        if failed >= LEAVING:
            failures.desertion("a rank")
        mine, self._deferred, self._mine[FAILED] = self._deferred, None, 0.0
        error = failures.common_error(self.comm, mine)
        if self._watchdog is not None:
            self._watchdog.cancel()
            self._watchdog = None
        vars(error)["_agreed_by"] = id(self)
        raise error


class _SerialCommunicator(Communicator, threading.local):
    """Of one rank. Each thread that uses it runs `__init__`, and so has a duplicate of its own."""

    def __init__(self, comm: MPI.Intracomm, owners: "weakref.WeakSet[_Owner]") -> None:
        with LOCK:
            super().__init__(comm)
            self._owner = _Owner(self.comm)
            owners.add(self._owner)

    @classmethod
    def made(cls, comm: MPI.Intracomm) -> tuple[Communicator, Callable[[], None]]:
        """The communicator, and what frees every thread's duplicate."""
        owners: weakref.WeakSet[_Owner] = weakref.WeakSet()

        def free() -> None:
            for owner in list(owners):
                owner.free()

        return cls(comm, owners), free


class _Owner:
    """Frees a thread's duplicate when the thread ends: MPICH has only 2,048 communicators."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.free = weakref.finalize(self, _free_serial, comm)
        self.free.atexit = False


def _free_serial(comm: MPI.Intracomm) -> None:
    with LOCK:
        if not MPI.Is_finalized():
            comm.Free()


def _place_in_the_job() -> tuple[int, int]:
    is_running = MPI.Is_initialized() and not MPI.Is_finalized()
    return (MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size) if is_running else (0, 1)


node.rank_and_size = _place_in_the_job


@cache
def _communicator_key() -> int:
    """Under this key a communicator holds ours, and the function that frees the duplicate."""
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, found: found[1]())
