"""Detect a rank that exits, or frees a communicator, while other ranks still need it.

Such a rank posts one last Iallreduce, its exit notice. If every other rank posts its own notice, all is well.
If the notice is matched by an ordinary `Communicator.sums` instead, the job is aborted rather than hang.
"""

import atexit
import ctypes
import math
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

from parcg.parallel import abort_status, failures
from parcg.parallel.mpi import LOCK, MPI

# The buffer of `Communicator.sums` always has the same length, so that it can match an exit notice.
# It holds an error flag, a signal flag, and up to six values.
FAILED, SIGNAL, FIRST_VALUE, SLOTS = 0, 1, 2, 8
LEAVING = 2.0**32  # an exit notice's error flag: larger than any count of failed ranks
_POLL_SECONDS = 0.005

_unposted: set["ExitNotice"] = set()
_in_flight: set["ExitNotice"] = set()


class ExitNotice:
    """This rank's last Iallreduce on `comm`. It is posted when `comm` is freed or the rank exits."""

    def __init__(self, comm: MPI.Intracomm, in_lockstep: Callable[[], bool]) -> None:
        self.comm = comm
        self._in_lockstep = in_lockstep
        self._free_when_complete = False
        self._sent, self._totals = np.zeros((2, SLOTS))
        with LOCK:
            _install_exit_handlers()
            _unposted.add(self)
            _test_all()

    def free(self) -> None:
        """Free the communicator once all ranks have asked to. Like MPI_Comm_free, this does not block."""
        with LOCK:
            self._free_when_complete = True
            self.post()
            if self in _in_flight:
                _test_all()
            else:
                self.comm.Free()

    def post(self) -> None:
        """Start the Iallreduce, unless that has been done."""
        if self in _unposted:
            if self._in_lockstep():  # the others are in a blocking Allreduce, which it cannot match
                failures.abort_for_missing_rank(f"rank {MPI.COMM_WORLD.rank}")
            self._sent[FAILED] = LEAVING
            self._request = self.comm.Iallreduce(self._sent, self._totals)
            _unposted.remove(self)
            _in_flight.add(self)

    def test(self) -> None:
        """If the Iallreduce is complete, check that every rank took part with an exit notice."""
        if self._request.Test():
            _in_flight.remove(self)
            if self._totals[FAILED] < LEAVING * self.comm.size:
                failures.abort_for_missing_rank(f"rank {MPI.COMM_WORLD.rank}")
            if self._free_when_complete:
                self.comm.Free()


def _test_all() -> None:
    for notice in list(_in_flight):
        if notice in _in_flight:  # garbage collection during this loop may have completed it
            notice.test()


def _post_all_and_wait(seconds: float = math.inf) -> None:
    """Wait for the other ranks to finish their work, as MPI_Finalize would."""
    with suppress(AttributeError, OSError, ValueError):
        sys.stdout.flush()
    deadline = time.monotonic() + seconds
    with LOCK:
        for notice in list(_unposted):
            notice.post()
        _test_all()
        while _in_flight and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
            _test_all()


class _AtExit:
    """Posts the notices when `atexit` releases this object.

    That happens after all exit handlers have run, so the user's handlers may still communicate.
    """

    def __init__(self) -> None:
        self._process = os.getpid()
        self._exiting = False

    def __call__(self) -> None:
        self._exiting = os.getpid() == self._process  # a forked child is not an MPI rank

    def __del__(self) -> None:
        if not self._exiting or MPI.Is_finalized():
            return
        if abort_status.is_set():
            _unposted.clear()
        elif abort_status.may_be_set_unseen():
            # To wait without a limit would keep mpi4py from ever aborting the job.
            _post_all_and_wait(failures.timeout(failures.LONG_TIMEOUT))
            for notice in _in_flight:  # MPI_Finalize needs its buffers after Python has shut down
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(notice))
        else:
            _post_all_and_wait()


@cache
def _install_exit_handlers() -> None:
    atexit.register(_AtExit())
    # An explicit MPI.Finalize() first deletes the attributes of COMM_SELF, which calls this function.
    # mpi4py's own MPI_Finalize at exit comes too late to run Python code, hence `_AtExit` as well.
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=lambda *_: _post_all_and_wait()), True)
