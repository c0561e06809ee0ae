"""Install parcg as users do, and use it from outside the checkout. These tests need pip's index."""

import json
import os
import shutil
import sys

import pytest
from launching import ROOT, finish, start

import parcg

SYSTEM_PATH = "/usr/local/bin:/usr/bin:/bin"


def run(*command, cwd, status=0):
    env = {"PATH": SYSTEM_PATH, "PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": ""}
    done = finish(start(command, cwd=cwd, env=env))
    assert done.returncode == status, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """A repository of the files as they are now, so that no build litters the checkout."""
    folder = tmp_path_factory.mktemp("sources")
    shutil.copytree(ROOT / "parcg", folder / "parcg", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    run("git", "init", "-q", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "commit",
        "-qm",
        "All",
        cwd=folder,
    )
    return folder


def installed(requirement, folder, python=sys.executable):
    run(python, "-m", "venv", "venv", cwd=folder)
    run(folder / "venv/bin/pip", "install", "-q", "--no-compile", requirement, cwd=folder)
    return folder / "venv/bin"


def solves_on_two_ranks(mpiexec, programs, folder):
    record = json.loads(
        run(mpiexec, "-n", 2, programs / "parcg", "solve", "poisson2d:30", "--json", cwd=folder).stdout
    )
    return record["converged"] and record["ranks"] == 2 and record["error"] < 1e-6


def test_the_wheel_with_the_mpich_extra(sources, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", sources, cwd=tmp_path)
    (wheel,) = tmp_path.glob("parcg-*-py3-none-any.whl")
    programs = installed(f"{wheel}[mpich]", tmp_path, os.environ.get("PARCG_OLDEST_PYTHON") or sys.executable)
    assert list(tmp_path.glob("venv/lib/*/site-packages/parcg/py.typed"))
    assert run(programs / "parcg", "--version", cwd=tmp_path).stdout == f"parcg {parcg.__version__}\n"
    assert solves_on_two_ranks(programs / "mpiexec", programs, tmp_path)
    for arguments, advice in {
        "solve poisson2d:9 --plot x.png": "pip install matplotlib",
        "solve poisson2d:9 --partition metis": "pip install pymetis",
        "compare poisson2d:9": "pip install petsc petsc4py",
    }.items():
        refusal = run(programs / "parcg", *arguments.split(), cwd=tmp_path, status=2).stderr
        assert advice in refusal and "Traceback" not in refusal


def test_from_git_with_the_systems_open_mpi(sources, tmp_path):
    mpiexec = shutil.which("mpiexec.openmpi", path=SYSTEM_PATH) or shutil.which("mpiexec", path=SYSTEM_PATH)
    assert mpiexec, "this needs the system's Open MPI"
    programs = installed(f"git+{sources.as_uri()}", tmp_path)
    assert not (programs / "mpiexec").exists()
    library = run(programs / "python", "-c", "from mpi4py import MPI; print(MPI.get_vendor())", cwd=tmp_path)
    assert "Open MPI" in library.stdout and solves_on_two_ranks(mpiexec, programs, tmp_path)
