import faulthandler
import fcntl
import os
import sys
import tempfile
import threading
import time

import pytest

SECONDS_A_TEST = 300
# Ranks that share a core wait for each other at every sum, so on more than two only these are not slow.
QUICK_ON_MANY_RANKS = ("test_layout.py", "test_leaving.py", "test_ranks.py")
_STDERR = pytest.StashKey()


def _world():
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.COMM_WORLD.size > 1 else None


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    config.stash[_STDERR] = os.fdopen(os.dup(2), "w")
    if config.getoption("--with-mpi"):
        from mpi4py import MPI

        if MPI.COMM_WORLD.rank:  # one report is enough; a failure is shown below
            config.pluginmanager.get_plugin("terminalreporter")._tw._file = open(os.devnull, "w")  # noqa: SIM115
        if world := _world():
            _compile_in_turn(world)


def _compile_in_turn(world):
    """One rank compiles a kernel while the others sleep, and they then find it in the cache."""
    from numba.core import event

    class Turn(event.Listener):
        threads, depth = threading.RLock(), 0

        def on_start(self, _):
            self.threads.acquire()
            self.depth += 1
            if self.depth == 1:
                fcntl.flock(file, fcntl.LOCK_EX)

        def on_end(self, _):
            self.depth -= 1
            if not self.depth:
                fcntl.flock(file, fcntl.LOCK_UN)
            self.threads.release()

    with tempfile.NamedTemporaryFile() as own:
        file = os.open(world.bcast(own.name), os.O_RDWR | os.O_CREAT, 0o600)
        world.Barrier()
    event.register("numba:compiler_lock", Turn())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    many = (world := _world()) and world.size > 2
    for item in items:
        if item.path.parent.name not in ("launched", "slurm", "dolfinx", "package"):
            item.add_marker(pytest.mark.mpi)
        if many and item.path.parent.name == "ranks" and item.path.name not in QUICK_ON_MANY_RANKS:
            item.add_marker(pytest.mark.slow)


def pytest_runtest_setup(item):
    faulthandler.dump_traceback_later(SECONDS_A_TEST, exit=True, file=item.config.stash[_STDERR])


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
