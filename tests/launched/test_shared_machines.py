"""Caches that others can write, stray modules in the current folder, and environments that mislead."""

import grp
import json
import os
import pwd
import shutil
import stat
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from launching import ROOT, finish, parcg, parcg_json, python, start

from parcg import subprocesses
from parcg.cli import conda, launcher
from parcg.kernels.compiling import permissions

DOT = "import parcg.kernels.vectors as k, numpy as np; assert k.real_dot(np.ones(3), np.ones(3)) == 3"
STRANGER = 54321


@pytest.fixture
def folder(tmp_path):
    """A safe cache, parent/cache/kernel."""
    folder = tmp_path / "parent/cache"
    folder.mkdir(parents=True)
    (folder / "kernel").touch()
    for path in (folder.parent, folder, folder / "kernel"):
        path.chmod(0o755)
    assert permissions.check_folder(folder) is None
    return folder


@pytest.mark.parametrize(
    ("name", "mode", "is_safe"),
    [
        ("parent", 0o777, False),
        ("parent", 0o1777, True),
        ("parent/cache", 0o757, False),
        ("parent/cache", 0o1777, False),
        ("parent/cache", 0o555, True),
        ("parent/cache/kernel", 0o646, False),
    ],
)
def test_the_modes_of_a_cache_also_behind_a_link(name, mode, is_safe, folder, tmp_path):
    (tmp_path / "link").symlink_to("parent/cache")
    (tmp_path / name).chmod(mode)
    for path in (folder, tmp_path / "link"):
        assert (permissions.check_folder(path) is None) == is_safe


def test_a_link_that_others_can_replace_and_a_loop_of_links(folder, tmp_path):
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    (tmp_path / "open/link").symlink_to(folder)
    (tmp_path / "link").symlink_to(tmp_path / "open/link")
    assert permissions.check_folder(tmp_path / "link") == f"any user can write {tmp_path / 'open'}"
    (tmp_path / "loop").symlink_to("loop")
    assert permissions.check_folder(tmp_path / "loop") is None


@pytest.mark.parametrize(
    ("name", "members", "has_acl", "is_safe"),
    [
        ("ada", [], False, True),
        ("ada", [], True, False),
        ("ada", ["bob"], False, False),
        ("staff", [], False, False),
    ],
)
def test_only_a_private_group_may_write(name, members, has_acl, is_safe, folder, monkeypatch):
    user = SimpleNamespace(pw_name="ada", pw_gid=folder.stat().st_gid)
    monkeypatch.setattr(pwd, "getpwuid", lambda uid: user)
    monkeypatch.setattr(grp, "getgrgid", lambda gid: SimpleNamespace(gr_name=name, gr_mem=members))
    monkeypatch.setattr(os, "listxattr", lambda path: ["system.posix_acl_access"] if has_acl else [])
    monkeypatch.setattr(permissions, "_is_private_group", permissions._is_private_group.__wrapped__)
    folder.chmod(0o775)
    assert (permissions.check_folder(folder) is None) == is_safe


def test_who_may_own_a_cache(monkeypatch):
    def is_accepted(owner, **keywords):
        status = SimpleNamespace(st_uid=owner, st_gid=owner, st_mode=stat.S_IFDIR | 0o755)
        return permissions.check_status(Path("cache"), status, **keywords) is None

    assert is_accepted(0) and is_accepted(os.geteuid())
    assert not is_accepted(STRANGER) and not is_accepted(STRANGER, is_parent=True)
    monkeypatch.setattr(permissions, "_trusted_users", permissions._trusted_users.__wrapped__)
    with monkeypatch.context() as patch:  # the stranger installed parcg
        patch.setattr(os, "stat", lambda path: SimpleNamespace(st_uid=STRANGER))
        accepted = is_accepted(STRANGER)
    assert accepted
    monkeypatch.setattr(permissions, "_unmapped_user", lambda: STRANGER)  # a rootless container
    assert is_accepted(STRANGER, is_parent=True) and not is_accepted(STRANGER)


def test_an_unsafe_cache_is_neither_loaded_nor_written(tmp_path):
    first = tmp_path / "first"
    second = tmp_path / "second"
    env = {"NUMBA_CACHE_DIR": str(first), "XDG_CACHE_HOME": str(second), "PARCG_COMPILE_HELPERS": "0"}
    done = python("-c", DOT, env=env, umask=0)
    assert done.returncode == 0 and "not used" not in done.stderr, done.stderr
    assert not any(path.stat().st_mode & 0o022 for path in (first, *first.rglob("*")))
    (kernel,) = first.rglob("*.nbc")
    kernel.chmod(0o666)
    done = python("-c", DOT + "; k.largest_part(np.ones(1))", env=env)
    assert done.returncode == 0 and done.stderr.count(f"any user can write {kernel}") == 1, done.stderr
    assert list(first.rglob("*.nbc")) == [kernel]
    compiled = sorted(path.name.split("-")[0] for path in second.rglob("*.nbc"))
    assert compiled == ["vectors.largest_part", "vectors.real_dot"]


def plant_modules(folder):
    """Modules that leave a mark if they are run."""
    for name in ("random", "json", "mpi4py", "numpy", "sitecustomize"):
        (folder / f"{name}.py").write_text(f"open({str(folder / 'was-run')!r}, 'w').close()\n")
    return folder / "was-run"


@pytest.mark.parametrize("entry", ["", ".", "absolute"])
def test_a_child_finds_a_clone_but_nothing_else_in_the_current_folder(entry, tmp_path, monkeypatch):
    clone = tmp_path / "clone's földer"
    shutil.copytree(ROOT / "parcg", clone / "parcg", ignore=shutil.ignore_patterns("__pycache__"))
    mark = plant_modules(clone)
    (tmp_path / "elsewhere.py").touch()
    entry = str(clone) if entry == "absolute" else entry
    with monkeypatch.context() as patch:
        patch.chdir(clone)
        patch.setattr(subprocesses, "__file__", str(clone / "parcg/subprocesses.py"))
        patch.setattr(sys, "path", [entry, "..", *sys.path])
        patch.setenv("PYTHONPATH", f"{entry}{os.pathsep}..")
        command = subprocesses.python_command(
            "import random, elsewhere, parcg.cli; print(parcg.cli.__file__)"
        )
        env = subprocesses.environment()
    done = finish(start(command, env=env, cwd=clone))
    assert done.stdout.strip() == str(clone / "parcg/cli/__init__.py"), done.stderr
    assert not mark.exists()


def test_a_current_folder_of_installed_packages_stays_on_the_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert subprocesses.without_current_folder([""]) == []
    (tmp_path / "numba-1.dist-info").mkdir()
    assert subprocesses.without_current_folder([""]) == [str(tmp_path)]


def test_a_compile_helper_imports_nothing_from_the_current_folder(tmp_path):
    mark = plant_modules(tmp_path)
    program = """
import sys
sys.path.remove("")
from parcg.kernels.compiling import node
sys.path.insert(0, "")
node.ask_helpers([])
(helper,) = node._helpers
helper.stdin.close()
sys.exit(helper.wait())
"""
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PARCG_COMPILE_HELPERS": "1"}
    done = python("-c", program, env=env, cwd=tmp_path)
    assert done.returncode == 0 and not mark.exists(), done.stderr


def test_a_studys_job_script_and_runs_import_nothing_from_the_current_folder(tmp_path):
    mark = plant_modules(tmp_path)
    study = tmp_path / "study"
    study.mkdir()
    mark_in_study = plant_modules(study)
    (tmp_path / "bin").mkdir()
    sbatch = tmp_path / "bin/sbatch"  # a mock that runs the job at once
    sbatch.write_text('#!/bin/sh\nfor script; do :; done\nsh "$script" >&2 && echo 1\n')
    sbatch.chmod(0o755)
    env = {"PATH": f"{sbatch.parent}{os.pathsep}{os.environ['PATH']}"}
    options = "--ranks 1 --repeats 1 --preconditioner none --launcher slurm -o study"
    done = parcg("scale", "strong", "poisson2d:4", *options.split(), env=env, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert [json.loads(path.read_text())["status"] for path in study.glob("*.json")] == ["converged"]
    assert not mark.exists() and not mark_in_study.exists()


def mock_conda(prefix, package, installer):
    """The records of a conda package, and of a Python distribution named mpich."""
    (prefix / "conda-meta").mkdir()
    (prefix / f"conda-meta/{package}-5.0.1-h6f9170e_1.json").write_text("{}")
    record = prefix / "mpich-5.0.2.dist-info"
    if installer:
        record.mkdir()
        (record / "METADATA").write_text("Name: mpich\nVersion: 5.0.2\n")
        (record / "INSTALLER").write_text(f"{installer}\n")


@pytest.mark.parametrize(
    ("package", "installer", "is_conflict"),
    [
        ("mpich", "pip", True),
        ("openmpi", "uv", True),
        ("mpich", None, False),
        ("mpich", "conda", False),
        ("mpich-tools", "pip", False),
    ],
)
def test_a_wheel_on_top_of_condas_mpi(package, installer, is_conflict, tmp_path, monkeypatch):
    mock_conda(tmp_path, package, installer)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "prefix", str(tmp_path))
        patch.setattr(sys, "path", [str(tmp_path)])
        conflict = conda.mpi_conflict()
    assert f"--force-reinstall {package}" in conflict if is_conflict else conflict is None


def test_doctor_warns_and_imports_nothing_from_the_current_folder(tmp_path):
    mark = plant_modules(tmp_path)
    prefix = tmp_path / "conda"
    prefix.mkdir()
    mock_conda(prefix, "mpich", "pip")
    unsafe = tmp_path / "unsafe"
    unsafe.mkdir()
    unsafe.chmod(0o777)
    program = f"""
import sys
sys.path[0] = {str(prefix)!r}
from parcg.cli import conda, main
conda.sys = type("sys", (), {{"prefix": sys.path[0]}})
from parcg.kernels.compiling import cache
cache.compile_all = lambda: None  # which could take a minute
sys.exit(main(["doctor"]))
"""
    done = python("-c", program, env={"NUMBA_CACHE_DIR": str(unsafe)}, cwd=tmp_path)
    assert done.returncode == 0 and "starts 2 ranks" in done.stdout, done.stderr
    assert "pip uninstall mpich" in done.stdout and f"any user can write {unsafe}" in done.stdout
    assert not mark.exists() and not any(unsafe.iterdir())
    without_mpi = "import sys; sys.modules['mpi4py'] = None" + program
    done = python("-c", without_mpi, cwd=tmp_path)
    assert done.returncode == 2 and "pip uninstall mpich" in done.stderr


SRUN_SHELL = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "40000"}


def test_in_the_shell_of_srun_the_command_is_one_rank():
    assert parcg_json("solve", "poisson2d:4", "--preconditioner", "none", env=SRUN_SHELL)["ranks"] == 1


@pytest.mark.parametrize(
    "more", [{"SLURM_PROCID": "1"}, {"SLURM_TASK_PID": "own"}, {"PMI_SIZE": "4"}], ids=lambda more: [*more][0]
)
def test_a_launcher_started_from_that_shell_is_still_checked(more, monkeypatch):
    for name, value in (SRUN_SHELL | more).items():
        monkeypatch.setenv(name, str(os.getpid()) if value == "own" else value)
    assert launcher.claimed_ranks()[1] == 4
