"""parcg's inner communicator: reductions, small messages, and errors that are raised on all ranks."""

import hashlib
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from struct import Struct
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.errors import InputError, whole_number
from parcg.kernels.compiling import node
from parcg.parallel import failures
from parcg.parallel.exit_notice import FAILED, FIRST_VALUE, LEAVING, SIGNAL, SLOTS, ExitNotice
from parcg.parallel.mpi import LOCK, MPI
from parcg.parallel.unchecked_sums import UncheckedSums

T = TypeVar("T")
_MAX_SUBSETS = 32  # sub-communicators kept for each communicator: MPICH allows only 2,048 in all
_FEW_ENTRIES = 10**6
_UNGUARDED = nullcontext()
_unpack_three = Struct("3H").unpack
_SUBSET_TAG = 5  # `exchange` and `halo` use the tags 1 to 4


class Communicator:
    """A private duplicate of the user's communicator, like PETSc's inner communicator.

    There is one for each user communicator, and it is freed with that communicator. An error on one rank
    is *deferred*: it is stored, and a flag in the next call of `sums` makes all ranks raise it.
    """

    def __init__(self, comm: MPI.Intracomm, is_subset: bool = False) -> None:
        """With `is_subset`, `comm` is not duplicated: parcg made it, and uses it in calls on its parent."""
        self.comm = comm if is_subset else comm.Dup()
        self._in_lockstep = is_subset
        self._is_entering_lockstep = False
        self.handshakes = 0  # counted by `exchange`, which alternates its message tag
        self._subsets: dict[bytes, Communicator | None] = {}
        self.rank, self.size = comm.rank, comm.size
        timer = np.zeros(1)
        self.seconds: Any = timer.data
        """Its one entry is the time spent in reductions so far."""
        self._sent: Any = np.zeros(SLOTS).data  # a memoryview is quicker to index than an array
        self._totals: Any = np.zeros(SLOTS).data
        # All that `sums` needs is in one attribute, because thread-local attributes are slow to look up.
        self._sums_state: Any = (
            self.comm,
            self.seconds,
            self.size == 1,
            *((view, MPI.DOUBLE) for view in (self._sent, self._totals)),
        )
        self.unchecked = UncheckedSums(self.comm, timer)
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
                found = _SerialCommunicator.create(comm)
                comm.Set_attr(key, found)
        if found is None:  # outside the lock, because MPI_Comm_dup waits for the other ranks
            mpi = Communicator(comm)
            notice = ExitNotice(mpi.comm, lambda: mpi._in_lockstep)

            def free() -> None:
                mpi._free_resources()
                notice.free()

            found = mpi, free
            comm.Set_attr(key, found)
        return found[0]

    def subset(self, ranks: Indices) -> "tuple[bool, Communicator | None]":
        """A sub-communicator of the given ascending ranks, which is cached for reuse.

        Returns whether there is one, which is False once too many are cached, and the communicator, which
        is None on ranks outside it. All ranks call this, but only those listed communicate.
        """
        key = hashlib.sha256(ranks.tobytes()).digest()
        if key not in self._subsets and len(self._subsets) < _MAX_SUBSETS:
            self._subsets[key] = self._subcommunicator(ranks.tolist()) if self.rank in ranks else None
        return key in self._subsets, self._subsets.get(key)

    @contextmanager
    def consecutive(self, first: int, stop: int) -> Iterator["Communicator"]:
        """A temporary sub-communicator of the ranks first … stop − 1. Only those ranks call this."""
        part = self._subcommunicator(range(first, stop))
        try:
            yield part
        finally:
            part.comm.Free()

    def _subcommunicator(self, ranks: Sequence[int]) -> "Communicator":
        whole = self.comm.Get_group()
        group = (
            whole.Range_incl([(ranks[0], ranks[-1], 1)]) if isinstance(ranks, range) else whole.Incl(ranks)
        )
        comm = self.comm.Create_group(group, _SUBSET_TAG)
        group.Free()
        whole.Free()
        part = Communicator(comm, is_subset=True)
        comm.Set_attr(_communicator_key(), (part, part._free_resources))
        return part

    def _free_resources(self) -> None:
        for part in filter(None, self._subsets.values()):
            part.comm.Free()
        self._subsets.clear()

    def sums(self, *values: Any) -> list[float]:
        """Allreduce of up to six scalars. If any rank has a deferred error, all ranks raise it.

        Every public call starts with one, and so finds out if a rank has exited.
        """
        started = perf_counter()
        comm, seconds, is_serial, sent, received = self._sums_state
        buffer = sent[0]
        slot = FIRST_VALUE
        for value in values:
            buffer[slot] = value
            slot += 1
        if is_serial or self._in_lockstep:
            comm.Allreduce(sent, received)
        else:  # an exit notice is an Iallreduce, which a blocking Allreduce cannot match
            comm.Iallreduce(sent, received).Wait()
            self._in_lockstep = self._is_entering_lockstep
        totals = received[0].tolist()
        seconds[0] += perf_counter() - started
        if totals[FAILED]:
            self._raise_everywhere(totals[FAILED])
        return totals[FIRST_VALUE:slot]

    def start_sums(self, *values: float) -> Callable[[], list[float]]:
        """Non-blocking `sums`. Returns a function that waits for the result, and which must be called."""
        sent, totals = np.zeros((2, SLOTS))
        end = FIRST_VALUE + len(values)
        sent[:end] = *self._sent[:FIRST_VALUE], *values
        started = perf_counter()
        request = self.comm.Iallreduce(sent, totals)
        self.seconds[0] += perf_counter() - started

        def finish() -> list[float]:
            started = perf_counter()
            request.Wait()
            self.seconds[0] += perf_counter() - started
            self._check_flags(totals)
            return totals[FIRST_VALUE:end].tolist()

        return finish

    def sum_integers(self, values: Vector) -> Vector:
        """Allreduce of an int64 array. Like `sums`, it raises deferred errors."""
        totals = self.sum_array(np.append(np.array(self._sent[:FIRST_VALUE], np.int64), values))
        self._check_flags(totals)
        return totals[FIRST_VALUE:].reshape(values.shape)

    def _check_flags(self, totals: Vector) -> None:
        self._totals[SIGNAL] = float(totals[SIGNAL])
        if totals[FAILED]:
            self._raise_everywhere(totals[FAILED])

    def sum_array(self, values: Vector) -> Vector:
        """Allreduce of an array of any length and type. It does not raise deferred errors."""
        started = perf_counter()
        totals = np.empty_like(values)
        self.comm.Allreduce(values, totals)
        self.seconds[0] += perf_counter() - started
        return totals

    def max_array(self, values: Vector) -> Vector:
        """The entrywise maximum of an array over the ranks."""
        largest = np.empty_like(values)
        self.comm.Allreduce(values, largest, op=MPI.MAX)
        return largest

    def total(self, count: int) -> int:
        """The exact sum of an integer over the ranks."""
        return int(self.sum_array(np.array([count], np.int64))[0])

    def concatenated(self, values: Indices) -> Indices:
        """All ranks' integers in rank order, of which there must be few (MPI_Allgatherv)."""
        counts = np.empty(self.size, np.int64)
        self.comm.Allgather(np.array([len(values)], np.int64), counts)
        whole = np.empty(counts.sum(), np.int64)
        self.comm.Allgatherv(np.ascontiguousarray(values, np.int64), (whole, counts))
        return whole

    def union(self, values: Indices) -> Indices:
        """The ranks' distinct integers in ascending order, of which there must be few."""
        return np.array(sorted(self.comm.allreduce(set(values.tolist()), op=set.union)), np.int64)

    def before(self, count: int) -> int:
        """The sum of an integer over the lower ranks (MPI_Exscan)."""
        return int(self.comm.exscan(int(count)) or 0)

    def on_first(self, work: Callable[[], T]) -> T:
        """Call `work` on rank 0, and broadcast its result, which should be small."""
        with self.together():
            result = work() if self.rank == 0 else None
        return self.broadcast(result)

    def any(self, condition: Any) -> bool:
        """Whether `condition` holds on any rank."""
        return self.sums(float(bool(condition)))[0] > 0

    def max(self, value: T) -> T:
        """The maximum of a small Python object over the ranks."""
        return self.comm.allreduce(value, op=MPI.MAX)

    def maxima(self, *values: Any) -> list[float]:
        """The maximum of each number over the ranks."""
        return self.max_array(np.array(values, float)).tolist()

    def largest(self, values: Vector) -> float:
        """The largest entry on any rank, or zero if that is more."""
        return self.maxima(values.max(initial=0.0))[0]

    def ends(self, value: float) -> tuple[Any, Any]:
        """The minimum and the maximum of a number over the ranks."""
        negated, largest = self.max_array(np.array([-value, value])).tolist()
        return -negated, largest

    @contextmanager
    def on_node(self) -> Iterator[MPI.Comm]:
        """A temporary communicator of the ranks on this rank's node."""
        ranks = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        try:
            yield ranks
        finally:
            ranks.Free()

    def broadcast(self, value: Any, root: int = 0) -> Any:
        """Broadcast a small Python object."""
        return self.comm.bcast(value, root=root)

    def require_same(self, **settings: Any) -> None:
        """Raise InputError on all ranks unless each setting is the same on all. It raises deferred errors."""
        # One Allreduce compares a hash h: it is the same on all P ranks exactly if (Σh)² = P·Σh².
        # It goes in three parts of 16 bits, so that the sums are exact on a million ranks.
        digest = _unpack_three(hashlib.blake2b(repr(settings).encode(), digest_size=6).digest())
        totals = list(map(int, self.sums(*digest, *[each * each for each in digest])))
        if all(totals[k] ** 2 == self.size * totals[k + 3] for k in range(3)):
            return
        first = self.broadcast(settings)
        with self.together():
            for name, value in settings.items():
                if value != first.get(name):
                    raise InputError(
                        f"the ranks disagree on {name}: {value!r} here, {first.get(name)!r} on rank 0"
                    )

    def checked_root(self, root: Any) -> int:
        """`root` as an int. Raises InputError unless it is a valid rank, and the same on all ranks."""
        with self.together():
            if whole_number(root, "root") >= self.size:
                raise InputError(f"root is {root}, but there are only {self.size} ranks")
        self.require_same(root=root)
        return int(root)

    def together(self) -> "_Guard":
        """Run a block that does not communicate. If it raises on any rank, all raise the same error."""
        return _Guard(self._record_error, self.sums)

    def allocating(self, entries: int) -> AbstractContextManager[None]:
        """`together`, for a block that can only run out of memory, in work on so many entries in all.

        Below some megabytes a rank it makes no reduction. An error then ends the job, as in `lockstep`.
        """
        return self.together() if entries > _FEW_ENTRIES * self.size else _UNGUARDED

    def errors_deferred(self) -> "_Guard":
        """Like `together`, but the caller must call `sums` next, which raises the error."""
        return _Guard(self._record_error, None)

    @contextmanager
    def lockstep(self) -> Iterator[None]:
        """Run a block that all ranks enter and leave together, so that `sums` can use a blocking Allreduce.

        That is faster than Iallreduce, but cannot detect a rank that has exited, so the block's first
        collective call must be a `sums`, which still can. An exception that escapes the block is raised on
        all ranks if they all reach its end. If they are still waiting inside it after a timeout, the job is
        aborted. A nested block has no effect.
        """
        if self._in_lockstep or self._is_entering_lockstep:
            yield
            return
        self._is_entering_lockstep = True
        try:
            yield
        except BaseException as error:
            # InputError and NotConverged, which has a `result`, normally arise on all ranks at once.
            is_collective = isinstance(error, InputError) or hasattr(error, "result")
            self.defer(error, failures.LONG_TIMEOUT if is_collective else failures.SHORT_TIMEOUT)
        finally:
            self._in_lockstep = self._is_entering_lockstep = False
        self.sums()

    def defer(self, error: BaseException, seconds: float = failures.LONG_TIMEOUT) -> None:
        """Store an error from the user's code until the next `sums`, where all ranks raise it.

        If that reduction is not complete within `seconds`, the job is aborted.
        """
        if getattr(error, "_agreed_by", None) == id(self):  # all ranks are raising it already
            raise error
        self._record_error(error)
        if self.size > 1 and self._watchdog is None:
            self._watchdog = failures.start_watchdog(error, seconds)

    @contextmanager
    def users_code(self) -> Iterator[None]:
        """Defer any error that the block raises. Unlike the block of `together`, it may communicate."""
        try:
            yield
        except BaseException as error:
            self.defer(error)

    def signal(self, value: float) -> None:
        """Set this rank's signal flag, which every later `sums` adds up over the ranks."""
        self._sent[SIGNAL] = value

    @property
    def signalled(self) -> float:
        """The sum of the ranks' signal flags in the last `sums`."""
        return self._totals[SIGNAL]

    def _record_error(self, error: BaseException) -> None:
        if isinstance(error, GeneratorExit):  # from garbage collection, which is not collective
            raise error
        if self._deferred is None:
            self._deferred = error
            self._sent[FAILED] = 1.0

    def _raise_everywhere(self, failed: float) -> None:
        if failed >= LEAVING:
            failures.abort_for_missing_rank("a rank")
        mine = self._deferred
        self._deferred = None
        self._sent[FAILED] = 0.0
        error = failures.common_error(self.comm, mine)
        if self._watchdog is not None:
            self._watchdog.cancel()
            self._watchdog = None
        vars(error)["_agreed_by"] = id(self)
        raise error


class _Guard:
    """The context manager of `together`. A set-up enters dozens, and a generator would be far slower."""

    __slots__ = ("_finish", "_record")

    def __init__(self, record: Callable[[BaseException], None], finish: Callable[[], Any] | None) -> None:
        self._record, self._finish = record, finish

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool | None:
        if error is not None:
            self._record(error)
        if self._finish is not None:
            self._finish()
        return True


class _SerialCommunicator(Communicator, threading.local):
    """A communicator of one rank. Each thread that uses it runs `__init__`, and gets its own duplicate."""

    def __init__(self, comm: MPI.Intracomm, owners: "weakref.WeakSet[_ThreadDuplicate]") -> None:
        with LOCK:
            super().__init__(comm)
            self._owner = _ThreadDuplicate(self.comm)
            owners.add(self._owner)

    @classmethod
    def create(cls, comm: MPI.Intracomm) -> tuple[Communicator, Callable[[], None]]:
        """Returns the communicator, and a function that frees every thread's duplicate."""
        owners: weakref.WeakSet[_ThreadDuplicate] = weakref.WeakSet()

        def free() -> None:
            for owner in list(owners):
                owner.free()

        return cls(comm, owners), free


class _ThreadDuplicate:
    """Frees a thread's duplicate when the thread ends: MPICH has only 2,048 communicators."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.free = weakref.finalize(self, _free_serial, comm)
        self.free.atexit = False


def _free_serial(comm: MPI.Intracomm) -> None:
    with LOCK:
        if not MPI.Is_finalized():
            comm.Free()


def _world_rank_and_size() -> tuple[int, int]:
    is_running = MPI.Is_initialized() and not MPI.Is_finalized()
    return (MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size) if is_running else (0, 1)


node.rank_and_size = _world_rank_and_size


@cache
def _communicator_key() -> int:
    """The MPI attribute key under which a communicator holds its `Communicator` and a function to free it."""
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, found: found[1]())
