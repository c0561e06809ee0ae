import os
import pty
import sys
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from launching import finish, parcg, parcg_json, python, start


def test_solve_from_files_to_files(tmp_path):
    A, b = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40)), np.arange(40.0)
    scipy.io.mmwrite(tmp_path / "A $x_{.mtx", A)
    np.save(tmp_path / "b.npy", b)
    arguments = "solve", "A $x_{.mtx", "--rhs", "b.npy", "-o", "x.npy", "--plot", "curve.png"
    record = parcg_json(*arguments, "--preconditioner", "ic:levels=1", ranks=3, cwd=tmp_path)
    residual = np.linalg.norm(b - A @ np.load(tmp_path / "x.npy")) / np.linalg.norm(b)
    assert record["relative_residual"] == pytest.approx(residual, rel=1e-3, abs=1e-15) and residual <= 1e-8
    expected = {"converged": True, "reason": "converged", "ranks": 3, "rows": 40, "nnz": 118}
    assert record.items() >= (expected | {"preconditioner": "ic(levels=1)"}).items()
    assert record["iterations"] > 0 and record["timings"]["solve"] > 0
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


def test_a_batch_log_has_plain_lines_and_one_summary():
    done = parcg("solve", "diffusion2d:30x20,contrast=100", ranks=2)
    assert done.returncode == 0
    assert done.stdout.count("converged in") == 1 and "600 x 600" in done.stdout and "error" in done.stdout
    assert (
        done.stderr.count("iteration 1: relative residual") == 1 and "\x1b" not in done.stdout + done.stderr
    )


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_terminal_has_a_live_bar(ranks):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "parcg", "solve", "poisson2d:100"]
    process = start(command, ranks, env={"TERM": "xterm"}, stdout=terminal, stderr=terminal)
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while piece := os.read(screen, 4096):
            shown += piece
    assert finish(process).returncode == 0
    assert b"\x1b[2K" in shown and b"iteration 1, residual" in shown and b"converged in" in shown


def test_not_converged_is_status_1():
    record = parcg_json("solve", "poisson2d:30", "--maxiter", "1", "--rhs", "random", ranks=2, status=1)
    assert (record["converged"], record["reason"], record["iterations"]) == (False, "max-iterations", 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.mtx", "no such file, and no model problem"),
        ("poisson2d:5,colour=red", "is not an option of poisson2d"),
        ("poisson2d:5 --preconditioner magic", "'magic' is unknown"),
        ("poisson2d:5 --rtol tiny", "invalid float value"),
        ("absent.mtx -o absent/x.npy", "absent/x.npy: cannot be written"),
        ("absent.mtx --plot curve.doc", "a plot's name must end in"),
    ],
)
def test_bad_input_is_status_2_and_one_message(arguments, message, tmp_path):
    done = parcg("solve", *arguments.split(), ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count(message) == 1 and "Traceback" not in done.stderr


def test_info():
    record = parcg_json("info", "poisson2d:9", ranks=3)
    assert (record["symmetric"], record["suggested_method"], record["nnz"]) == (True, "cg", 5 * 81 - 36)
    assert record["per_rank"]["halo"] == {"min": 9, "mean": 12, "max": 18}


@pytest.mark.parametrize(("step", "status"), [("load_problem", 1), ("write_vector", 0)])
def test_a_signal_before_or_after_the_solve(step, status, tmp_path):
    program = f"""
import atexit, os, signal, sys, parcg.cli, parcg.cli.solve as command
send = lambda: os.kill(os.getpid(), signal.SIGUSR1)
step = command.{step}
command.{step} = lambda *arguments: send() or step(*arguments)
atexit.register(send)
sys.exit(parcg.cli.main())
"""
    arguments = "solve", "poisson2d:20", "--checkpoint", "saved", "-o", "x.npy"
    done = python("-c", program, *arguments, ranks=2, cwd=tmp_path)
    assert done.returncode == status and ("interrupted" in done.stdout) == bool(status), done.stderr
    assert (tmp_path / "saved").exists()
    assert status or abs(np.load(tmp_path / "x.npy") - 1).max() < 1e-6
