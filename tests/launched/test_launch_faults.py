"""Launchers, caches, limits and jobs that die."""

import bz2
import gzip
import os
import shutil
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from launching import ROOT, finish, parcg, parcg_json, python, start


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_launcher_that_does_not_match_the_library(variable):
    # Set after MPI has started alone, since a library may act on its own launcher's variable.
    program = f"from mpi4py import MPI; import os; os.environ['{variable}'] = '4'; import parcg.__main__"
    done = python("-c", program, "solve", "poisson2d:4")
    assert done.returncode == 2 and "do not match" in done.stderr and variable in done.stderr


def test_slurm_ntasks_alone_is_no_fault():
    assert parcg_json("solve", "poisson2d:4", env={"SLURM_NTASKS": "4"})["ranks"] == 1


def test_without_an_mpi_library(tmp_path):
    (tmp_path / "libmpi.so.40").touch()  # for an mpi4py that is linked to Open MPI, and does not look for one
    missing = {"MPI4PY_LIBMPI": "/absent/libmpi.so", "LD_LIBRARY_PATH": str(tmp_path)}
    assert "solve" in parcg("--help", env=missing).stdout
    for command in (["solve", "poisson2d:4"], ["doctor"]):
        done = parcg(*command, env=missing)
        assert done.returncode == 2 and "pip install mpich" in done.stderr and "Traceback" not in done.stderr
    assert "pip install mpich" in python("-c", "import parcg; parcg.solve", env=missing).stderr


@pytest.mark.slow
def test_8_ranks_compile_each_kernel_once_and_say_so_once(tmp_path):
    program = """
import parcg
from parcg.kernels.compiling import cache, store
saved, save = [], store.save
store.save = lambda name, content: saved.append(name) or save(name, content)
layout = parcg.Layout(1)
assert layout.norm([1.0]) ** 2 > 7.9 and parcg.Halo(layout, [0]).accumulate([1.0]).sum() in (0, 8)
saved = layout.comm.allreduce(saved)
assert len(saved) == len(set(saved)) >= 2
"""
    done = python("-c", program, ranks=8, env={"NUMBA_CACHE_DIR": str(tmp_path)})
    assert done.returncode == 0 and done.stderr.count("compiling kernels") == 1, done.stderr


DOT = "import parcg.kernels.vectors as k, numpy as np; assert k.real_dot(np.ones(3), np.ones(3)) == 3"
WATCH = """
import fcntl, os, sys
def watch(event, arguments):
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR) and ".pyc" not in str(arguments[0])
    if writes or event.startswith("fcntl.") or (event == "os.mkdir" and "pycache" not in str(arguments[0])):
        print(event, arguments)
sys.addaudithook(watch)
"""
REFUSE_LOCKS = """
import errno, fcntl
def refuse(*arguments):
    raise OSError(errno.ENOLCK, "no locks")
fcntl.flock = fcntl.lockf = refuse
"""


def test_a_refusal_of_locks_is_not_taken_for_another_ranks_turn(tmp_path):
    impatient = "from parcg.kernels.compiling import cache; cache.time.sleep = None; "
    script = REFUSE_LOCKS.replace("ENOLCK", "EACCES") + impatient + DOT
    done = python("-c", script, env={"NUMBA_CACHE_DIR": str(tmp_path), "PARCG_COMPILE_HELPERS": "0"})
    assert done.returncode == 0, done.stderr


def test_a_full_cache_is_only_read_and_needs_no_locks(tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path), "PARCG_COMPILE_HELPERS": "0"}
    first = python("-c", REFUSE_LOCKS + WATCH + DOT, env=env)
    assert first.returncode == 0 and "compiling" in first.stderr and ".draft" in first.stdout
    later = python("-c", WATCH + DOT, env=env)
    assert (later.returncode, later.stdout, later.stderr) == (0, "", "")


def test_a_read_only_cache_is_used_and_the_rest_is_kept_elsewhere(tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "baked"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    env["PARCG_COMPILE_HELPERS"] = "0"
    assert python("-c", DOT, env=env).returncode == 0
    read_only = """
import os, sys
def refuse(event, arguments):  # permissions do not stop root
    if event == "open" and arguments[2] & os.O_WRONLY and "baked" in str(arguments[0]):
        raise OSError(30, "Read-only file system")
sys.addaudithook(refuse)
"""
    assert python("-c", read_only + DOT + "; k.largest_part(np.ones(1))", env=env).returncode == 0
    assert [path.name.split("-")[0] for path in (tmp_path / "home").rglob("*.nbc")] == [
        "vectors.largest_part"
    ]


@pytest.mark.slow
def test_a_helper_compiles_ahead_and_ends_with_its_parent(tmp_path):
    program = """
import pathlib, sys, time
import numpy as np
from parcg.kernels.compiling import node, store
from parcg.kernels.formats.intake import survey
saved, save = [], store.save
store.save = lambda name, content: saved.append(name) or save(name, content)
np.asarray(zero := np.zeros(1, np.int32)).flags.writeable = False
survey(zero, zero, 0, 0, 0)
while len(list(pathlib.Path(sys.argv[1]).rglob("*.nbc"))) < 3:
    time.sleep(0.1)
assert len(saved) == 1
print(node._helpers[0].pid)
"""
    done = python(
        "-c", program, tmp_path, env={"NUMBA_CACHE_DIR": str(tmp_path), "PARCG_COMPILE_HELPERS": "1"}
    )
    assert done.returncode == 0, done.stderr
    with pytest.raises(ProcessLookupError):
        os.kill(int(done.stdout), 0)


@pytest.mark.slow
def test_only_the_first_run_says_that_it_compiles(tmp_path):
    for first in (True, False):
        done = parcg(
            "solve", "poisson2d:3", "--preconditioner", "none", env={"NUMBA_CACHE_DIR": str(tmp_path)}
        )
        assert ("compiling kernels first" in done.stderr) == ("include compiling" in done.stdout) == first


def test_no_place_that_can_be_written_and_a_damaged_cache(tmp_path):
    """A file stands in the way of each folder, which stops root too."""
    shutil.copytree(ROOT / "parcg", tmp_path / "parcg", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in ("home", f"parcg-{os.getuid()}", "parcg/kernels/__pycache__"):
        (tmp_path / blocked).touch()
    program = DOT
    env = {
        "HOME": str(tmp_path / "home"),
        "TMPDIR": str(tmp_path),
        "XDG_CACHE_HOME": "",
        "NUMBA_CACHE_DIR": "",
    }
    assert python("-c", program, env=env, cwd=tmp_path).returncode == 0
    assert not list(tmp_path.rglob("*.nbc"))
    unkept = "from parcg.cli import main; main(['doctor'])"
    said = python("-c", unkept, env=env, cwd=tmp_path).stdout
    assert "cannot be kept" in said and "ready" not in said
    (tmp_path / f"parcg-{os.getuid()}").unlink()
    for _ in range(2):
        assert python("-c", program, env=env, cwd=tmp_path).returncode == 0
        files = list(tmp_path.glob("parcg-*/**/*.nb?"))
        assert files
        for file in files:
            file.write_bytes(b"rubbish")


def test_an_uncaught_exception_on_one_rank_ends_the_job():
    program = "import parcg; L = parcg.Layout(1); assert L.start != 1, 'planted'; L.norm([1.0])"
    done = python("-c", program, ranks=2)
    assert done.returncode != 0 and "planted" in done.stderr


def test_an_operator_that_fails_before_its_own_communication_ends_the_job():
    program = """
import parcg
from mpi4py import MPI
def apply(x):
    assert MPI.COMM_WORLD.rank != 1, "planted"
    MPI.COMM_WORLD.Barrier()
    return x
parcg.solve(parcg.Operator(apply, 1), [1.0])
"""
    done = python("-c", program, ranks=2, env={"PARCG_ABORT_SECONDS": "1"})
    assert done.returncode != 0 and "planted" in done.stderr and "have not answered" in done.stderr


def test_sizes_beyond_a_cap_on_memory_are_refused_quickly(tmp_path):
    banner = b"%%MatrixMarket matrix coordinate real general\n"
    files = {
        "rows.mtx": banner + b"1000000000000000 1000000000000000 1\n1 1 1\n",
        "capped.mtx": banner + b"100000000 100000000 1\n1 1 1\n",
        "entries.mtx": banner + b"9 9 1000000000000\n1 1 1\n",
        "rows.petsc": np.array([1211216, 2**40, 2**40, 2**50], ">i8").tobytes(),
        "endless.gz": gzip.compress(banner) + gzip.compress(b"\n" * 2**24) * 2000,
        "endless.bz2": bz2.compress(banner) + bz2.compress(b"%" * 2**24) * 10_000,
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    program = """
import resource, sys, parcg
parcg.read_matrix
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
for name in sys.argv[1:]:
    try:
        parcg.read_matrix(name)
    except parcg.InputError as error:
        print(error)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
"""
    *messages, megabytes = python("-c", program, *files, cwd=tmp_path).stdout.splitlines()
    causes = ["needs at least"] * 2 + ["promises", "cut short"] + ["times its size"] * 2
    assert all(cause in message for cause, message in zip(causes, messages, strict=True))
    assert int(megabytes) < 700


def ranks_of(marker):
    """The processes that run the command which has this argument."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            words = (process / "cmdline").read_text().split("\0")
        except OSError:
            continue
        if words[0] == sys.executable and str(marker) in words:
            found.append(int(process.name))
    return found


def wait_for(condition, job):
    deadline = time.monotonic() + 100
    while not condition() and job.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.0005)


SOLVE = ["solve", "diffusion2d:200", "--rhs", "random", "--preconditioner", "jacobi", "--progress", "none"]


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    path = tmp_path_factory.mktemp("straight") / "x.npy"
    return parcg_json(*SOLVE, "-o", path, ranks=2)["iterations"], np.load(path)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_saves_and_the_same_command_resumes_on_other_ranks(number, straight, tmp_path):
    path = tmp_path / "checkpoint"
    arguments = [*SOLVE, "--checkpoint", path, "-o", tmp_path / "x.npy"]
    job = start([sys.executable, "-m", "parcg", *arguments, "--checkpoint-interval", "0"], 2)
    wait_for(path.exists, job)
    for rank in ranks_of(path):
        os.kill(rank, number)
    done = finish(job)
    assert done.returncode == 1 and "interrupted" in done.stdout and not (tmp_path / "x.npy").exists()
    assert parcg_json(*arguments, ranks=3)["converged"]
    assert abs(np.load(tmp_path / "x.npy") - straight[1]).max() < 1e-5 * abs(straight[1]).max()


@pytest.mark.slow
def test_kill_9_of_one_rank_at_20_random_moments(straight, tmp_path):
    rng, during_a_save = np.random.default_rng(0), 0
    for attempt in range(20):
        folder = tmp_path / str(attempt)
        folder.mkdir()
        path = folder / "checkpoint"
        arguments = [*SOLVE, "--checkpoint", path, "-o", folder / "x.npy"]
        job = start([sys.executable, "-m", "parcg", *arguments, "--checkpoint-interval", "0"], 2)
        wait_for(path.exists if attempt % 4 else lambda path=path: len(ranks_of(path)) == 2, job)
        victim = rng.choice(ranks_of(path))
        time.sleep(rng.uniform(0, 0.3 if attempt % 4 else 1.0))
        if attempt % 2:
            wait_for(lambda folder=folder: any(folder.glob(".checkpoint.*.part")), job)
        os.kill(victim, signal.SIGKILL)
        assert finish(job, 60).returncode != 0
        during_a_save += any(folder.glob(".checkpoint.*.part"))
        assert parcg_json(*arguments, ranks=2)["iterations"] == straight[0]
        assert abs(np.load(folder / "x.npy") - straight[1]).max() < 1e-12 * abs(straight[1]).max()
        assert sorted(os.listdir(folder)) == ["checkpoint", "x.npy"]
    assert during_a_save >= 2
