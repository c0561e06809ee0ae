"""`parcg doctor`."""

import os
import re
import shutil
import subprocess
import sys
from argparse import Namespace
from importlib import import_module
from importlib.util import find_spec
from textwrap import shorten
from time import perf_counter
from typing import Any

import numpy as np

from parcg import __version__, subprocesses
from parcg.cli import BAD_INPUT, conda, display, launcher
from parcg.gallery.diffusion import poisson3d
from parcg.kernels.compiling import cache, internals, jit
from parcg.parallel import abort_status
from parcg.parallel.communicator import Communicator
from parcg.parallel.mpi import library
from parcg.solver.solve import solve
from parcg.solver.threads import VARIABLES
from parcg.study.records import package_versions


def run(arguments: Namespace) -> int:
    mpi = Communicator.of(None)
    started = perf_counter()
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    with mpi.together():
        jit.check_cache()
    with mpi.on_node() as node:
        affinities = node.allgather(tuple(cores))
        is_first = node.rank == 0
        folders, missing = _survey(mpi, is_first)
        is_needed = node.bcast(missing > 0)
    if mpi.any(is_needed):
        with mpi.together():
            if is_needed:
                cache.compile_all()
        folders, missing = _survey(mpi, is_first)
    missing = mpi.max(missing)
    if not mpi.any(missing or internals.failure):
        # Check that the kernels load, and that the ranks can communicate.
        A = poisson3d(4)
        solve(A, A.diagonal())
    seconds = perf_counter() - started
    numba_fallback = mpi.max(internals.failure or "")
    mpi4py_fallback = mpi.max(abort_status.why_unavailable() or "")
    refusals = mpi.max("; ".join(cache.refusals()))
    conflict = mpi.on_first(conda.mpi_conflict)
    mpiexec, verdict = mpi.on_first(_try_launcher)
    petsc = mpi.on_first(petsc4py_check)
    record: dict[str, Any] = {
        "parcg": __version__,
        "python": sys.version.split()[0],
        "packages": package_versions(),
        "mpi": library(),
        "mpi_conflict": conflict,
        "launcher": mpiexec,
        "launcher_check": verdict,
        "petsc4py": petsc,
        "ranks": mpi.size,
        "nodes": mpi.total(is_first),
        "bound": not mpi.any(len(set(affinities)) < len(affinities)) and mpi.size > 1,
        "threads": {name: os.environ[name] for name in VARIABLES if name in launcher.GIVEN_VARIABLES},
        "cache": ", ".join(folders) or None,
        "cache_refused": refusals or None,
        "ready": not missing and not numba_fallback,
        "numba_fallback": numba_fallback or None,
        "mpi4py_fallback": mpi4py_fallback or None,
        "compile_seconds": seconds,
    }
    binding = "each on cores of its own" if record["bound"] else "not bound to cores of their own"
    threads = ", ".join(f"{name}={value}" for name, value in record["threads"].items())
    binding_note = f", {binding}" if mpi.size > 1 else ""
    lines = [
        f"parcg {__version__} on Python {record['python']}",
        f"  packages  {', '.join(f'{name} {version}' for name, version in record['packages'].items())}",
        f"  MPI       {record['mpi']}",
        f"  launcher  {mpiexec or 'no mpiexec on PATH'}: {verdict}",
        f"  petsc4py  {petsc}",
        f"  ranks     {mpi.size} on {record['nodes']} node(s){binding_note}",
        f"  threads   {threads or 'no variable is set, so a solve uses one BLAS thread per rank'}",
        f"  cache     {record['cache'] or 'none can be written: set NUMBA_CACHE_DIR, or each job compiles'}",
        f"  kernels   {missing} cannot be kept on some node, so each job there will compile them"
        if missing
        else f"  kernels   ready after {seconds:.1f} s",
    ]
    if numba_fallback:  # in place of the lines on the cache and the kernels
        lines[-2:] = [
            "  kernels   compiled in every job by plain numba.njit, which is slower: parcg's cache does not "
            f"work with this Numba ({numba_fallback})"
        ]
    if mpi4py_fallback:
        lines.append(
            "  errors    an uncaught exception calls MPI_Abort before exit handlers run: parcg cannot use "
            f"this mpi4py's abort status ({mpi4py_fallback})"
        )
    if refusals:
        lines.append(f"  warning   the kernel cache {refusals}. {cache.REFUSAL_ADVICE}")
    if conflict:
        lines.append(f"  warning   {conflict}")
    display.show(arguments, record, lines)
    return BAD_INPUT if verdict.startswith("does not") else 0


def _survey(mpi: Communicator, is_first_on_node: bool) -> tuple[list[str], int]:
    """This node's cache folders, and how many kernels they lack. Only a node's first rank looks."""
    with mpi.together():
        found = cache.survey() if is_first_on_node else ([], 0)
    return found


def petsc4py_check() -> str:
    """Whether petsc4py can be imported. This loads its extension module, but does not initialise PETSc."""
    if find_spec("petsc4py") is None:
        return "not installed; only the PETSc plug-ins and `parcg compare` need it"
    try:
        import_module("petsc4py.lib").ImportPETSc()
    except Exception as error:  # a build for another NumPy raises ValueError, not ImportError
        if "numpy" in str(error).lower() and int(np.__version__.split(".")[0]) >= 2:
            return (
                "fails to import: it was built for NumPy 1, as Debian's and its DOLFINx are, and this is "
                f'NumPy {np.__version__}. Run `pip install "numpy<2" scipy`'
            )
        return f"fails to import: {error}"
    return "imports"


def _try_launcher() -> tuple[str | None, str]:
    mpiexec = shutil.which("mpiexec")
    if launcher.claimed_ranks()[0]:
        return mpiexec, "this run was launched, and MPI sees all its ranks"
    if mpiexec is None or any(name in os.environ for name in ("SLURM_JOB_ID", "PBS_JOBID")):
        return mpiexec, "not tried; launch `parcg doctor` on 2 ranks to try yours"
    program = subprocesses.python_command("from mpi4py import MPI; print(MPI.COMM_WORLD.size)")
    try:
        done = subprocess.run(
            [mpiexec, "-n", "2", *program],
            env=subprocesses.environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return mpiexec, f"does not start 2 ranks: {error}"
    if done.returncode:
        message = shorten(re.sub("-{3,}", "", done.stderr), 1000, break_on_hyphens=False)
        return mpiexec, f"does not start 2 ranks: {message}"
    if "".join(done.stdout.split()) != "22":
        return mpiexec, "does not match this MPI library: its ranks do not see each other"
    return mpiexec, "starts 2 ranks that see each other"
