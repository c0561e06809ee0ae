"""A rank that leaves ends the job if the others need it, and only then."""

import sys

import pytest
from launching import finish, start

START = """
import atexit, os, sys, time
from mpi4py import MPI
from parcg.parallel.communicator import Communicator
world = MPI.COMM_WORLD
mpi, last = Communicator.of(world), world.rank == world.size - 1
"""
slow = pytest.mark.slow


SOLVER = """import parcg
A = parcg.gallery.poisson2d(3)
b, solver = [1.0] * A.rows.count, parcg.Solver(A)
M = solver.aspreconditioner()
if not last: """


def job(program, *options, before="", ranks=2, seconds=""):
    command = [sys.executable, *options, "-c", before + START + program]
    return finish(start(command, ranks, {"PARCG_ABORT_SECONDS": seconds}), 50)


@pytest.mark.parametrize(
    "program",
    [
        "import parcg; L = parcg.Layout(1)\nif last: sys.exit()\nL.norm([1.0])",
        "if last: MPI.Finalize()\nelse: mpi.sums()",
        SOLVER + "parcg.solve(A, b)",
        *(
            pytest.param(SOLVER + call, marks=slow)
            for call in (
                "parcg.Solver(A)",
                "solver.solve(b)",
                "solver.refresh()",
                "M @ b",
                "parcg.write_matrix('unwritten.mtx', A)",
            )
        ),
        pytest.param(
            "t = Communicator.of(c := world.Dup())\nc.Free() if last else t.sums()\nworld.Barrier()",
            marks=slow,
        ),
        pytest.param("with mpi.lockstep():\n MPI.Finalize() if last else mpi.sums()", marks=slow),
        pytest.param("import parcg\nif not last: parcg.read_matrix('absent')", marks=slow),
        pytest.param("import parcg\nif not last: parcg.gallery.poisson2d(3)", marks=slow),
    ],
)
def test_a_rank_that_leaves_while_it_is_needed_ends_the_job(program):
    done = job(program)
    assert done.returncode != 0 and "has left" in done.stderr


def test_an_exit_that_the_others_cannot_hear_ends_the_job():
    done = job("with mpi.lockstep():\n sys.exit() if last else mpi.unchecked.sums(1.0)", seconds="0.5")
    assert done.returncode != 0 and "SystemExit" in done.stderr and "have not answered" in done.stderr


@pytest.mark.parametrize(
    ("leave", "message"),
    [
        ("if last: sys.exit()", "has left"),
        (
            "signal.signal(signal.SIGALRM, lambda *_: sys.exit())\nsignal.setitimer(0, 0.2 * last)",
            "not answered",
        ),
    ],
    ids=["before", "midway"],
)
def test_a_rank_that_leaves_a_solve_ends_the_job(leave, message):
    program = f"""
import signal, numpy as np, parcg
A = parcg.gallery.poisson2d(200)
solver, b = parcg.Solver(A, method="steepest-descent", preconditioner=None, check=False), A.diagonal()
solver.solve(b, maxiter=1)
{leave}
solver.solve(b)
"""
    done = job(program, seconds="0.5")
    assert done.returncode != 0 and message in done.stderr


def test_ranks_may_leave_while_others_work_on():
    program = """
part = world.Split(last)
inner = Communicator.of(part)
Communicator.of(freed := world.Dup())
try:
    with mpi.lockstep():
        raise ValueError
except ValueError:
    pass
if last:
    freed.Free()
    sys.exit()
time.sleep(2)
print("finished", inner.sums(1.0), flush=True)
if world.rank == 0:
    MPI.Finalize()
"""
    done = job(program, ranks=3, seconds="1.5")
    assert (done.returncode, done.stdout.count("[2.0]")) == (0, 2), done.stderr


def test_exit_handlers_may_communicate_and_the_status_is_kept():
    handler = "import atexit; atexit.register(lambda: world.send(7, 0) if last else None)\n"
    done = job("if not last: print(world.recv(), flush=True)\nsys.exit(5)", before=handler)
    assert (done.returncode, done.stdout.strip()) == (5, "7") and "parcg" not in done.stderr


@slow
def test_a_forked_child_is_no_rank():
    program = """
if last and not os.fork():
    atexit._run_exitfuncs()
    os._exit(0)
if last:
    assert os.wait()[1] == 0
assert mpi.sums(1.0) == [2]
"""
    done = job(program)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("program", "options"),
    [
        ("if last: sys.exit(4)\nworld.Barrier()", ("-m", "mpi4py")),
        pytest.param("if last: sys.exit(0)\nmpi.sums()", ("-m", "mpi4py"), marks=slow),
        pytest.param("assert not last\nworld.Barrier()", (), marks=slow),
    ],
)
def test_a_rank_that_is_to_abort_waits_for_no_other(program, options):
    assert job(program, *options).returncode != 0
