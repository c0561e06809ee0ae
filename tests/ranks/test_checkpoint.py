import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    COMM,
    LAST,
    RANK,
    SIZE,
    assert_close,
    collectives_per_iteration,
    distribute,
    laplacian,
    mine,
    refused,
    relative_residual,
    saved,
    solved,
    tridiagonal,
)

import parcg
from parcg import Reason
from parcg.errors import FileError
from parcg.preconditioners import choice
from parcg.solver import checkpoint_file

A, B = laplacian(20, 20), np.cos(np.arange(400.0) ** 2)
SAMPLES = Path(__file__).parent.parent / "samples"


@pytest.fixture
def path(mpi_tmp_path):
    return mpi_tmp_path / "solve.checkpoint"


@pytest.mark.parametrize("preconditioner", [None, "jacobi", "ic"])
@pytest.mark.parametrize("b", [B, B + 1j * B[::-1]], ids=["real", "complex"])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_to_one_rank_saves_and_the_rerun_takes_the_same_steps(number, b, preconditioner, path):
    def send(state):
        if LAST and state.iteration == 5:
            os.kill(os.getpid(), number)

    straight, expected = solved(A, b, preconditioner=preconditioner)
    handler = signal.getsignal(number)
    first, _ = solved(A, b, preconditioner=preconditioner, checkpoint=path, callback=send, check=False)
    assert first.reason is Reason.INTERRUPTED and set(COMM.allgather(first.iterations)) == {7}
    assert signal.getsignal(number) is handler
    seen = []
    second, x = solved(A, b, preconditioner=preconditioner, checkpoint=path, callback=seen.append)
    assert seen[0].iteration == 8 and np.array_equal(second.history, straight.history)
    assert_close(x, expected, 1e-14)


@pytest.mark.parametrize("moment", ["set-up", "set-up of a Solver", "last iteration", "final save"])
def test_a_signal_at_any_moment_is_neither_lost_nor_fatal(moment, path, monkeypatch):
    straight, expected = solved(A, B)
    sent = []

    def send(*_):
        if LAST and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGUSR1))

    def before(function):
        return lambda *arguments: send() or function(*arguments)

    keywords = {"checkpoint": path, "check": False}
    if moment == "last iteration":
        keywords["callback"] = lambda state: state.iteration == straight.iterations and send()
    elif moment == "final save":
        monkeypatch.setattr(checkpoint_file, "save", before(checkpoint_file.save))
    else:
        monkeypatch.setattr(choice, "build", before(choice.build))
    D = distribute(A)
    if moment == "set-up of a Solver":
        first = parcg.Solver(D, **keywords).solve(mine(B, D.rows))
    else:
        first = parcg.solve(D, mine(B, D.rows), **keywords)
    assert first.reason is Reason.INTERRUPTED and (first.iterations <= 2) == ("set-up" in moment)
    result, x = solved(A, B, checkpoint=path)
    assert result.iterations == straight.iterations
    assert_close(x, expected, 1e-14)


def test_the_interval_saves_what_a_crash_would_lose(path):
    def crash(state):
        assert state.iteration < 12, "crash"

    with refused("crash", AssertionError):
        solved(A, B, checkpoint=path, checkpoint_interval=0, callback=crash)
    seen = []
    result, _ = solved(A, B, checkpoint=path, callback=seen.append)
    assert seen[0].iteration >= 10 and np.array_equal(result.history, solved(A, B)[0].history)


def test_resuming_amid_restarts(path):
    T, b = tridiagonal(200), B[:200]
    straight, expected = solved(T, b, rtol=1e-17, backward_rtol=0, preconditioner="jacobi", check=False)
    for limit in (straight.iterations - 2, None):
        result, x = solved(
            T,
            b,
            rtol=1e-17,
            backward_rtol=0,
            preconditioner="jacobi",
            check=False,
            checkpoint=path,
            maxiter=limit,
        )
    assert (result.reason, result.iterations) == (Reason.STAGNATED, straight.iterations)
    assert np.array_equal(x, expected)


def test_there_is_no_extra_reduction(path):
    assert collectives_per_iteration(A, checkpoint=path) == 2


def test_another_split_or_preconditioner_restarts_from_x(path):
    first, _ = solved(A, B, preconditioner="jacobi", checkpoint=path, maxiter=40, check=False)
    result, x = solved(A, B, bounds=[0] * SIZE + [400], preconditioner=None, checkpoint=path)
    assert np.array_equal(result.history[:41], first.history) and result.history[41] < 2 * first.residual_norm
    assert relative_residual(A, x, B) <= 1e-8
    seen = []
    assert np.array_equal(solved(A, B, checkpoint=path, callback=seen.append)[1], x) and not seen


def test_a_solver_goes_on_to_its_next_right_hand_side(path):
    solver = parcg.Solver(parcg.gallery.poisson2d(4 * SIZE), checkpoint=path)
    assert all(solver.solve(np.full(16 * SIZE, value)).converged for value in (1.0, 2.0))


def test_another_system_is_refused(path):
    solved(A, B, checkpoint=path, maxiter=3, check=False)
    other = A.copy()
    other[7, 7] += 1e-6
    for matrix, b, why in (
        (other, B, "matrix differs"),
        (A, B[::-1], "side differs"),
        (A[:9, :9], B[:9], "not 9×9"),
    ):
        with refused(f"is from another system: .*{why}"):
            solved(matrix, b, checkpoint=path)


def test_any_damage_is_refused(path):
    solved(A, B, checkpoint=path, maxiter=3, check=False)
    good, rng = path.read_bytes(), np.random.default_rng(0)
    damaged = [b"", good[:20], good[:-8], good + b"\0", good[:-16] + good[-8:] + good[-16:-8]]
    for at in [*range(0, 40, 4), *rng.integers(0, 700, 10), *rng.integers(0, len(good), 10)]:
        damaged.append(good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :])
    for content in damaged:
        with refused("damaged"):
            solved(A, B, checkpoint=saved(path, content))
        assert path.read_bytes() == content


def test_a_path_that_cannot_be_written_is_refused_before_the_solve(path):
    with refused("cannot be written"):
        solved(A, B, checkpoint=path / "absent" / "file", callback=pytest.fail)


def test_a_failed_save_does_not_end_the_solve(path, monkeypatch, recwarn):
    def full(*arguments):
        raise FileError("no space")

    monkeypatch.setattr(checkpoint_file, "write_in_order", full)
    assert solved(A, B, checkpoint=path, checkpoint_interval=0)[0].converged
    assert any("no checkpoint was saved" in str(warning.message) for warning in recwarn) == (RANK == 0)


def test_a_stored_checkpoint_of_version_1_resumes(path):
    """It was saved on 2 ranks after 6 iterations."""
    T, b, seen = laplacian(6, 6), np.arange(36.0), []
    saved(path, lambda path: shutil.copy(SAMPLES / "version-1.checkpoint", path))
    result, x = solved(T, b, preconditioner="jacobi", checkpoint=path, callback=seen.append)
    straight, _ = solved(T, b, preconditioner="jacobi")
    assert seen[0].iteration == 7 and relative_residual(T, x, b) <= 1e-8
    assert_close(result.history[: 10 if SIZE == 2 else 7], straight.history[: 10 if SIZE == 2 else 7])
