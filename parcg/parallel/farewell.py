"""A rank's last sum on a communicator, which tells any rank that still counts on it that it has gone."""

import atexit
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

from parcg.parallel import failures
from parcg.parallel.mpi import LOCK, MPI

# Every short sum has one length: a slot for failures, one for a signal, and up to six values.
FAILED, SIGNAL, FIRST_VALUE, SLOTS = 0, 1, 2, 8
LEAVING = 2.0**32  # in the slot for failures: more than any number of them
_POLL_SECONDS = 0.005

_unsaid: set["Farewell"] = set()
_unanswered: set["Farewell"] = set()


class Farewell:
    """Said once, when the communicator is freed or the rank leaves. It matches the others' next sum."""

    def __init__(self, comm: MPI.Intracomm, in_lockstep: Callable[[], bool]) -> None:
        self.comm, self._in_lockstep, self._freed = comm, in_lockstep, False
        self._mine, self._totals = np.zeros((2, SLOTS))
        with LOCK:
            _watch_for_leaving()
            _unsaid.add(self)
            _collect_answers()

    def free(self) -> None:
        """Free the communicator once all ranks have. Like MPI's own call, this waits for none."""
        with LOCK:
            self._freed = True
            self.say()
            if self in _unanswered:
                _collect_answers()
            else:
                self.comm.Free()

    def say(self) -> None:
        if self in _unsaid:
            if self._in_lockstep():  # the others' blocking sums would never meet it
                failures.desertion(f"rank {MPI.COMM_WORLD.rank}")
            self._mine[FAILED] = LEAVING
            self._request = self.comm.Iallreduce(self._mine, self._totals)
            _unsaid.remove(self)
            _unanswered.add(self)

    def collect_answer(self) -> None:
        if self._request.Test():
            _unanswered.remove(self)
            if self._totals[FAILED] < LEAVING * self.comm.size:
                failures.desertion(f"rank {MPI.COMM_WORLD.rank}")
            if self._freed:
                self.comm.Free()


def _collect_answers() -> None:
    for farewell in list(_unanswered):
        if farewell in _unanswered:  # garbage that was collected meanwhile may have freed a communicator
            farewell.collect_answer()


def _leave() -> None:
    """Wait for the other ranks, as MPI_Finalize would, for as long as they have work of their own."""
    with suppress(AttributeError, OSError, ValueError):
        sys.stdout.flush()
    with LOCK:
        for farewell in list(_unsaid):
            farewell.say()
        _collect_answers()
        while _unanswered:
            time.sleep(_POLL_SECONDS)
            _collect_answers()


class _AtExit:
    """Leaves when `atexit` drops it, which is after every handler, since those may still communicate."""

    def __init__(self) -> None:
        self._process, self._exiting = os.getpid(), False

    def __call__(self) -> None:
        self._exiting = os.getpid() == self._process  # a forked child is no rank

    def __del__(self) -> None:
        if self._exiting and not MPI.Is_finalized():
            if failures.aborts_at_exit():
                _unsaid.clear()
            else:
                _leave()


@cache
def _watch_for_leaving() -> None:
    atexit.register(_AtExit())
    # MPI.Finalize() deletes this first. The one that mpi4py calls at exit is too late to run Python.
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=lambda *_: _leave()), True)
