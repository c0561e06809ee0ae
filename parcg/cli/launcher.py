"""What the environment tells about the MPI launcher, before MPI is initialised."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from parcg.errors import InputError

# Slurm's variables come last: under mpiexec within a Slurm job, they describe mpiexec's helper processes.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")

GIVEN_VARIABLES = frozenset(os.environ)
"""The environment variables that were set before the command added its own."""


def _first_number(names: tuple[str, ...], default: int) -> tuple[str, int]:
    found = ((name, int(os.environ[name])) for name in names if os.environ.get(name, "").isdecimal())
    return next(found, ("", default))


def claimed_ranks() -> tuple[str, int]:
    """The variable in which the launcher gives the number of ranks, and that number."""
    variable, ranks = _first_number(_SIZES, 1)
    if variable == "SLURM_STEP_NUM_TASKS" and _is_in_srun_shell():
        return "", 1
    return variable, ranks


def _is_in_srun_shell() -> bool:
    """Whether the shell of `srun --pty bash` started this process, which then runs alone.

    That shell is task 0 of its step. The tasks of a further srun inherit SLURM_PTY_PORT from it, but they
    have other numbers, or are the very process that Slurm started.
    """
    is_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    return "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_PROCID", "0") == "0" and not is_task


def rank() -> int:
    return _first_number(_RANKS, 0)[1]


def require_match(ranks: int) -> None:
    """Detect a launcher from another MPI library, under which each process would run as a one-rank job."""
    variable, claimed = claimed_ranks()
    if claimed > 1 and ranks == 1:
        raise InputError(
            f"the launcher and the MPI library do not match: the launcher started {claimed} ranks "
            f"({variable}), and MPI sees 1. Use the mpiexec that belongs to the MPI which mpi4py loads, or "
            "give srun --mpi=pmi2 or --mpi=pmix. Run alone, `parcg doctor` names that MPI."
        )


def default_to_one_thread() -> None:
    """Call this before NumPy is imported, since its BLAS would start one thread per core on every rank."""
    if "numpy" not in sys.modules and not any(name.endswith("_NUM_THREADS") for name in os.environ):
        os.environ["OMP_NUM_THREADS"] = "1"


def errors_reach_a_terminal() -> bool:
    """Whether standard error is a terminal, or is a pipe to an mpiexec whose own is."""
    if sys.stderr.isatty():
        return True
    with suppress(OSError):
        process = Path("/proc", str(os.getppid()))
        own = os.readlink("/proc/self/fd/2")
        for _ in range(3):  # there may be helper processes between the launcher and the rank
            if (process / "comm").read_text().startswith(_LAUNCHERS):
                return own.startswith("pipe:") and os.readlink(process / "fd/2").startswith("/dev/pts/")
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
    return False
