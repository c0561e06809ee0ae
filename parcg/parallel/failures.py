"""Raise one rank's exception on all ranks. If the others cannot be reached, abort the job."""

import os
import sys
import threading
import time
import traceback
from contextlib import suppress
from functools import cache
from typing import Any

from parcg.parallel import abort_status
from parcg.parallel.mpi import MPI

# How many seconds a failed rank waits for the others before it aborts the job.
LONG_TIMEOUT = 60.0
SHORT_TIMEOUT = 10.0


def common_error(comm: MPI.Intracomm, mine: BaseException | None) -> BaseException:
    """The exception that every rank is to raise, given that at least one has failed.

    If all failed in the same way, each keeps its own exception. Otherwise all get a copy of the lowest
    failed rank's, with that rank's number in the message.
    """
    first_failed = comm.allreduce(comm.size if mine is None else comm.rank, op=MPI.MIN)
    description = None if mine is None else _describe(mine)
    common = comm.bcast(description, root=first_failed)
    if comm.allreduce(description == common, op=MPI.LAND):
        assert mine is not None
        return mine
    type_names, message, code = common
    exits = ("builtins", "SystemExit") in type_names
    error = SystemExit(code) if exits else _rebuild(type_names, f"rank {first_failed}: {message}")
    error.__cause__ = mine
    return error


def _describe(error: BaseException) -> tuple[list[tuple[str, str]], str, int | str | None]:
    """The names of its type and base types, its message and its exit code. The error may not pickle."""
    type_names = [(kind.__module__, kind.__qualname__) for kind in type(error).__mro__]
    code = error.code if isinstance(error, SystemExit) else None
    return type_names, str(error) or type(error).__name__, code if isinstance(code, int | None) else str(code)


def _rebuild(type_names: list[tuple[str, str]], message: str) -> BaseException:
    """The most specific of the named exception types that can be made from a message."""
    for module, name in type_names:
        with suppress(Exception):
            error = getattr(sys.modules[module], name)(message)
            if isinstance(error, BaseException) and error.args == (message,):
                return error
    return RuntimeError(message)


def _flush_stderr() -> None:
    """Give the launcher time to forward the output: on an abort, it drops whatever it still holds."""
    sys.stderr.flush()
    time.sleep(0.5)


def abort(status: int) -> None:
    """End the job on all ranks."""
    _flush_stderr()
    MPI.COMM_WORLD.Abort(status)


def abort_for_missing_rank(who: str) -> None:
    """Abort the job, because the remaining ranks would wait for ever for one that has left."""
    if sys.exc_info()[1] is not None:  # MPI.Finalize() in a `finally` clause would hide the cause
        traceback.print_exc()
    sys.stderr.write(
        f"parcg: {who} has left (it exited, finalised MPI or freed the communicator) while other ranks "
        "are in a parcg call that needs it; ending the job\n"
    )
    abort(1)


def timeout(default: float) -> float:
    """The seconds that PARCG_ABORT_SECONDS gives, or else `default`."""
    try:
        return float(os.environ["PARCG_ABORT_SECONDS"])
    except (KeyError, ValueError):
        return default


def start_watchdog(error: BaseException, seconds: float) -> threading.Timer:
    """Start a timer that prints `error` and aborts the job, unless it is cancelled in time.

    The other ranks may be waiting for this one in the user's own MPI calls. They would then never reach
    the reduction that tells them of the error.
    """
    seconds = timeout(seconds)

    def give_up() -> None:
        traceback.print_exception(error)
        print(
            f"parcg: rank {MPI.COMM_WORLD.rank} failed, and the other ranks have not answered for "
            f"{seconds:g} s (PARCG_ABORT_SECONDS); ending the job",
            file=sys.stderr,
        )
        abort(1)

    timer = threading.Timer(seconds, give_up)
    timer.daemon = True
    timer.start()
    return timer


@cache
def abort_on_uncaught_exceptions() -> None:
    """Make a rank that dies of an exception end the job, instead of waiting in MPI_Finalize."""
    show = sys.excepthook

    def show_and_abort(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        show(kind, error, trace)
        _flush_stderr()
        # An abort at exit is preferred, because it lets the program's exit handlers run first.
        if not abort_status.try_to_set(1) and not MPI.Is_finalized():
            MPI.COMM_WORLD.Abort(1)

    if MPI.COMM_WORLD.size > 1:
        sys.excepthook = show_and_abort
