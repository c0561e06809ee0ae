"""Exits and interrupts that all ranks can agree on. Those that end the job are in tests/launched."""

import numpy as np
import pytest
from helpers import COMM, LAST, SIZE, CountingComm, distribute, refused, tridiagonal
from mpi4py import MPI

import parcg
from parcg.parallel.communicator import Communicator


@pytest.mark.parametrize("where", ["callback", "preconditioner", "operator", "together", "lockstep"])
def test_an_exit_or_an_interrupt_on_one_rank_is_raised_on_all(where):
    D, mpi = distribute(tridiagonal(4 * SIZE)), Communicator.of(COMM)
    for error in (SystemExit(3), SystemExit(), SystemExit("why"), KeyboardInterrupt()):

        def leave(value, error=error):
            if LAST:
                raise error
            return value

        with refused(None, type(error)) as caught:
            if where in ("together", "lockstep"):
                with getattr(mpi, where)():
                    leave(None)
            elif where == "operator":
                parcg.solve(parcg.Operator(leave, D.rows), np.ones(4))
            else:
                parcg.solve(D, np.ones(4), **{where: leave})
        assert getattr(caught.value, "code", None) == getattr(error, "code", None)
    assert parcg.solve(D, np.ones(4)).converged  # nothing is left in flight


def test_an_error_that_meets_a_sum_in_progress_is_agreed_once():
    mpi = Communicator.of(COMM)
    with refused("planted", ZeroDivisionError), mpi.lockstep():
        if LAST:
            raise ZeroDivisionError("planted")
        mpi.start_sums(1.0)()
    assert mpi.sums(1.0) == [SIZE]


def test_sums_block_in_lockstep_and_a_block_within_another_is_free(monkeypatch):
    comm = CountingComm(COMM.Dup())
    mpi = Communicator.of(comm)
    with mpi.lockstep(), monkeypatch.context() as patch:
        mpi.sums()  # the first still finds a rank that has exited
        patch.setattr(CountingComm, "Iallreduce", None)
        before = comm.calls
        with mpi.lockstep():
            assert mpi.sums(1.0) == [SIZE]
        assert mpi.sums(2.0) == [2 * SIZE] and comm.calls == before + 2
    comm.Free()


def test_freeing_waits_for_no_rank_and_leaks_nothing():
    comm = COMM.Dup()
    duplicate = Communicator.of(comm).comm
    for turn in (LAST, not LAST):
        if turn:
            comm.Free()
        COMM.Barrier()
    for _ in range(3):
        Communicator.of(later := COMM.Dup()).sums()
        later.Free()
    assert duplicate == MPI.COMM_NULL
