import faulthandler
import os
import sys
import time

import pytest

SECONDS_A_TEST = 300
LONG = ("test_doctor.py", "test_many_ranks.py")
# Ranks that share a core wait for each other at every sum, so on more than two only these are not slow.
QUICK_ON_MANY_RANKS = ("test_layout.py", "test_leaving.py", "test_ranks.py")
_STDERR = pytest.StashKey()


def _world():
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.COMM_WORLD.size > 1 else None


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    config.stash[_STDERR] = os.fdopen(os.dup(2), "w")
    config.add_cleanup(config.stash[_STDERR].close)
    config.add_cleanup(faulthandler.cancel_dump_traceback_later)  # runs first: the timer writes to that file
    if config.getoption("--with-mpi"):
        from mpi4py import MPI

        if MPI.COMM_WORLD.rank:  # one report is enough; a failure is shown below
            nowhere = open(os.devnull, "w")  # noqa: SIM115
            config.add_cleanup(nowhere.close)
            config.pluginmanager.get_plugin("terminalreporter")._tw._file = nowhere
        from parcg.kernels.compiling import cache

        cache.notice = None  # tests read standard error


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    many = (world := _world()) and world.size > 2
    for item in items:
        if item.path.parent.name not in ("launched", "slurm", "dolfinx", "debian", "package", "site"):
            item.add_marker(pytest.mark.mpi)
        if many and item.path.parent.name == "ranks" and item.path.name not in QUICK_ON_MANY_RANKS:
            item.add_marker(pytest.mark.slow)


def pytest_runtest_setup(item):
    seconds = 1000 if item.path.name in LONG else SECONDS_A_TEST
    faulthandler.dump_traceback_later(seconds, exit=True, file=item.config.stash[_STDERR])


def pytest_runtest_teardown():
    if petsc := sys.modules.get("petsc4py.PETSc"):
        for name in petsc.Options().getAll():  # PETSc 3.18 has room for 512, and its `clear` keeps them
            petsc.Options().delValue(name)


def pytest_exception_interact(node, report):
    """The other ranks may be waiting for this one, so a failure ends the run."""
    if world := _world():
        heading = f"FAILED on rank {world.rank} of {world.size}: {node.nodeid}"
        print(f"\n{heading}\n{report.longreprtext}", file=node.config.stash[_STDERR], flush=True)
        time.sleep(0.5)  # lets the launcher pass the traceback on
        world.Abort(1)
