"""Turn one rank's exception into the same exception on all, or failing that, end the job."""

import os
import sys
import threading
import time
import traceback
from contextlib import suppress
from functools import cache
from typing import Any

from mpi4py.run import set_abort_status

from parcg.parallel.mpi import MPI

PATIENT_SECONDS, BRIEF_SECONDS = 60.0, 10.0
_abort_status = 0


def common_error(comm: MPI.Intracomm, mine: BaseException | None) -> BaseException:
    """The exception that every rank is to raise, given that at least one has failed."""
    culprit = comm.allreduce(comm.size if mine is None else comm.rank, op=MPI.MIN)
    description = None if mine is None else _describe(mine)
    lineage, message, code = common = comm.bcast(description, root=culprit)
    if comm.allreduce(description == common, op=MPI.LAND):
        assert mine is not None
        return mine
    exits = ("builtins", "SystemExit") in lineage
    error = SystemExit(code) if exits else _rebuild(lineage, f"rank {culprit}: {message}")
    error.__cause__ = mine
    return error


def _describe(error: BaseException) -> tuple[list[tuple[str, str]], str, int | str | None]:
    lineage = [(kind.__module__, kind.__qualname__) for kind in type(error).__mro__]
    code = error.code if isinstance(error, SystemExit) else None
    return lineage, str(error) or type(error).__name__, code if isinstance(code, int | None) else str(code)


def _rebuild(lineage: list[tuple[str, str]], message: str) -> BaseException:
    """The most specific of the named exception types that can be made from a message."""
    for module, name in lineage:
        with suppress(Exception):
            error = getattr(sys.modules[module], name)(message)
            if isinstance(error, BaseException) and error.args == (message,):
                return error
    return RuntimeError(message)


def _let_output_through() -> None:
    """A launcher that is told to abort drops what it has not yet passed on."""
    sys.stderr.flush()
    time.sleep(0.5)


def abort(status: int) -> None:
    """End the job on all ranks."""
    _let_output_through()
    MPI.COMM_WORLD.Abort(status)


def desertion(who: str) -> None:
    """End the job, because the ranks that remain would wait for ever."""
    if sys.exc_info()[1] is not None:  # MPI.Finalize() in a `finally` clause would hide the cause
        traceback.print_exc()
    sys.stderr.write(
        f"parcg: {who} has left (it exited, finalised MPI or freed the communicator) while other ranks "
        "are in a parcg call that needs it; ending the job\n"
    )
    abort(1)


def start_watchdog(error: BaseException, seconds: float) -> threading.Timer:
    """End the job unless cancelled in time.

    The other ranks may be waiting for this one inside the user's own communication, where no
    agreement can reach them.
    """
    with suppress(KeyError, ValueError):
        seconds = float(os.environ["PARCG_ABORT_SECONDS"])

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
        _let_output_through()
        set_abort_status(1)

    if MPI.COMM_WORLD.size > 1:
        sys.excepthook = show_and_abort


def aborts_at_exit() -> bool:
    """Whether mpi4py has been told to end the job when this rank exits, as by `python -m mpi4py`."""
    return bool(_abort_status)


def _note_abort_status(status: int) -> None:
    global _abort_status
    _set_abort_status(status)
    _abort_status = status


# mpi4py has no call that reads the status back.
_set_abort_status: Any = vars(MPI).get("_set_abort_status")
vars(MPI)["_set_abort_status"] = _note_abort_status
