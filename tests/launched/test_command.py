import json
import os
import pty
import re
import sys
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from launching import finish, parcg, parcg_json, python, start

from parcg.cli import main
from parcg.cli.wording import for_the_command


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


NOISY = """
import atexit, ctypes, os, sys
from parcg.cli import main, solve

def noisy(*arguments, quiet=solve.solve, **keywords):
    ctypes.CDLL(None).puts(b"buffered")
    os.write(1, b"unbuffered")
    atexit.register(os.write, 1, b"late")
    return quiet(*arguments, **keywords)

solve.solve = noisy
sys.exit(main())
"""


def test_what_native_libraries_print_stays_out_of_the_json():
    done = python("-c", NOISY, "solve", "poisson2d:5", "--json", ranks=2)
    assert json.loads(done.stdout)["converged"]
    assert [done.stderr.count(word) for word in ("buffered", "unbuffered", "late")] == [4, 2, 2]


def test_several_right_hand_sides(tmp_path):
    A, v = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40)), np.arange(40.0)
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    np.save(tmp_path / "B.npy", A @ (X := np.column_stack([v, 0 * v, 2 * v])))
    flags = [
        "--rhs",
        "B.npy",
        "-o",
        "X.mtx",
        "--recycle",
        "2",
        "--relative-to",
        "start",
        "--rtol",
        "1e-11",
        "--plot",
        "curve.png",
    ]
    record = parcg_json("solve", "A.mtx", *flags, ranks=2, cwd=tmp_path)
    assert abs(scipy.io.mmread(tmp_path / "X.mtx") - X).max() < 1e-8
    assert [each["iterations"] for each in record["right_hand_sides"]] == [record["iterations"], 0, 0]


def test_a_batch_log_has_plain_lines_and_one_summary():
    done = parcg("solve", "diffusion2d:30x20,contrast=100", ranks=2)
    assert done.returncode == 0
    assert done.stdout.count("converged in") == 1 and "600 x 600" in done.stdout and "error" in done.stdout
    assert (
        done.stderr.count("iteration 1: relative residual") == 1 and "\x1b" not in done.stdout + done.stderr
    )
    assert done.stderr.count("chose cg") == 1 and done.stderr.index("chose cg") < done.stderr.index(
        "iteration 1"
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


def test_a_saddle_point_gets_the_block_preconditioner():
    assert parcg_json("info", "stokes2d:16")["suggested_method"] == "gmres"
    record = parcg_json("solve", "stokes2d:16", "--preconditioner", "schur:approximation=diagonal", ranks=2)
    assert (record["method"], record["preconditioner"]) == ("gmres", "schur(approximation=diagonal)")
    assert record["iterations"] < 50 and record["error"] < 1e-6


def test_schur_splits_a_definite_matrix_by_the_fields_given(tmp_path):
    np.save(tmp_path / "fields.npy", np.arange(400) // 200)
    arguments = "solve", "poisson2d:20", "--preconditioner", "schur"
    assert parcg_json(*arguments, "--fields", "fields.npy", cwd=tmp_path)["error"] < 1e-6
    done = parcg(*arguments)
    assert done.returncode == 2 and "--fields" in done.stderr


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


@pytest.mark.parametrize(("source", "method"), [("convection2d:20", "gmres"), ("stokes2d:2", "minres")])
def test_the_method_suits_the_matrix(source, method):
    record = parcg_json("solve", source, "--maxiter", "1e4", ranks=2)
    assert record["method"] == method and record["error"] < 1e-6


def test_advice_is_in_flags_and_a_terminal_cuts_none_in_two(monkeypatch):
    done = parcg("solve", "helmholtz2d:20", "--method", "cg", "--preconditioner", "none", "--rhs", "random")
    assert "use --method minres." in done.stdout and "method=" not in done.stdout
    advice = "  reason    Loosen it: rtol=1e-7 can be met, or give nullspace=,"
    advice += ' or run `pip install a-b` with method="single-reduction-cg"'
    for columns in range(40, 100):
        monkeypatch.setenv("COLUMNS", str(columns))
        text = for_the_command(advice, wrap=True)
        assert max(map(len, text.splitlines())) <= columns
        for remedy in ("--rtol 1e-7", "--nullspace,", "`pip install a-b`", "--method single-reduction-cg"):
            assert remedy in text
    assert for_the_command("runs/rtol=1e-7/A.mtx", wrap=False) == "runs/rtol=1e-7/A.mtx"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tol 1e-6", "Did you mean --rtol?"),
        ("--pc=amg", "Did you mean --preconditioner?"),
        ("-ksp_type cg", "Did you mean --method?"),
        ("--max_iter 5", "Did you mean --maxiter?"),
        ("--maxiter 1.5", "'1.5' is not a whole number"),
        ("--help", "single-reduction-cg, "),
    ],
)
def test_usage(flags, message, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "70")
    with pytest.raises(SystemExit):
        main(["solve", "A.mtx", *flags.split()])
    said = "".join(capsys.readouterr())
    assert message in said.replace("\n", " ") and not re.search(r"\w-\n", said)


def test_a_mat_file_with_several_variables_and_columns(tmp_path):
    K, loads = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(9, 9)).tocsc(), np.eye(9)[:, :3]
    scipy.io.savemat(tmp_path / "all.mat", {"K": K, "M": 2 * K, "F": loads, "nodes": loads})
    arguments = ["solve", "all.mat", "--rhs", "all.mat", "-o", "x.npy", "--column", "2"]
    for flag, name in (("--variable", "K"), ("--rhs-variable", "F")):
        assert f"name one with {flag}\n" in parcg(*arguments, cwd=tmp_path).stderr
        arguments += [flag, name]
    parcg_json(*arguments, cwd=tmp_path)
    assert abs(K @ np.load(tmp_path / "x.npy") - loads[:, 2]).max() < 1e-8


def test_one_column_starts_from_the_same_column_of_x0(tmp_path):
    np.save(tmp_path / "B.npy", np.random.default_rng(0).standard_normal((25, 3)))
    arguments = "solve", "poisson2d:5", "--rhs", "B.npy"
    parcg_json(*arguments, "-o", "X.npy", cwd=tmp_path)
    start = parcg_json(*arguments, "--x0", "X.npy", "--column", "2", "--maxiter", "0", status=1, cwd=tmp_path)
    assert start["relative_residual"] <= 1e-8
