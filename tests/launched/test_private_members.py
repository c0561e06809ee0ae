"""parcg goes on by the public way if a private member of Numba or mpi4py has changed.

Each change is made before parcg is imported, and leaves the library itself in working order.
"""

import json
import sys

import pytest
from launching import finish, python, start

slow = pytest.mark.slow

PRELUDE = """
import sys
import numba
from numba.core import compiler, dispatcher

def changed(*arguments, **keywords):
    raise RuntimeError("changed")

def hide(name):
    module = sys.modules[name]
    class Hidden(type(module)):
        def __getattribute__(self, member):
            if sys._getframe(1).f_globals.get("__name__", "").startswith("parcg"):
                raise AttributeError(member)
            return super().__getattribute__(member)
    module.__class__ = Hidden

def refuse_options(*names):
    njit = numba.njit
    def renaming(*arguments, **options):
        if sys._getframe(1).f_globals["__name__"].startswith("parcg"):
            options = {name + "_gone" * (name in names): value for name, value in options.items()}
        return njit(*arguments, **options)
    numba.njit = renaming
"""
NUMBA_CHANGES = {
    "no way to save": "del compiler.CompileResult._reduce",
    "no way to load": "compiler.CompileResult._rebuild = classmethod(lambda cls, context: None)",
    "no processor name": "from numba.core import codegen; codegen.CPUCodegen.magic_tuple = changed",
    "no lock": "hide('numba.core.compiler_lock')",
    "read-only compile": "method = dispatcher.Dispatcher.compile\n"
    "dispatcher.Dispatcher.compile = property(lambda self: method.__get__(self))",
    "no _nrt": "refuse_options('_nrt')",
    "no helper options": "refuse_options('forceinline', 'no_cpython_wrapper')",
}

# Matrix-free CG needs only a few kernels.
SOLVE = """
import numpy as np, parcg
from parcg.kernels.compiling import internals
layout = parcg.Layout.even(6)
d = np.arange(layout.start, layout.stop) + 1.0
result = parcg.solve(parcg.Operator(lambda x: d * x, layout), np.ones(layout.count), preconditioner=None)
assert result.iterations == 6 and np.allclose(result.x, 1 / d, rtol=1e-12, atol=0)
failed = layout.comm.gather(bool(internals.failure))
if failed:
    print(failed)
"""


def cache_in(folder):
    return {"NUMBA_CACHE_DIR": str(folder), "PARCG_COMPILE_HELPERS": "0"}


def changes(quick):
    return [pytest.param(name, marks=() if name in quick else slow) for name in NUMBA_CHANGES]


@pytest.mark.parametrize("change", changes(["no _nrt"]))
def test_a_solve_is_right_with_a_changed_numba(change, tmp_path):
    # Loading is tried only if the cache has something to load.
    if change == "no way to load":
        assert python("-c", SOLVE, env=cache_in(tmp_path)).stdout.strip() == "[False]"
    done = python("-c", PRELUDE + NUMBA_CHANGES[change] + SOLVE, env=cache_in(tmp_path))
    assert (done.returncode, done.stdout.strip()) == (0, "[True]"), done.stderr


@slow
@pytest.mark.parametrize("change", ["no processor name", "no lock"])
def test_ranks_may_compile_in_different_ways(change, tmp_path):
    on_rank_0 = f"from mpi4py import MPI\nif MPI.COMM_WORLD.rank == 0: exec({NUMBA_CHANGES[change]!r})"
    done = python("-c", PRELUDE + on_rank_0 + SOLVE, ranks=2, env=cache_in(tmp_path))
    assert (done.returncode, done.stdout.strip()) == (0, "[True, False]"), done.stderr


@slow
def test_simd_kernels_need_no_private_option(tmp_path):
    program = """
import numpy as np, scipy.sparse as sp
from parcg.kernels.compiling import internals
from parcg.kernels.multigrid import cycle
rng = np.random.default_rng(0)
A = sp.bsr_array(rng.random((6, 9)), blocksize=(2, 3))
x, y = rng.random(9), np.zeros(6)
arrays = A.indptr.astype(np.uint32), A.indices.astype(np.uint32), A.data.ravel()
cycle.add_product(arrays, ((0, 0), (0, 0, 0)), np.empty(0, np.uint32), 1.0, x, y)
assert np.allclose(y, A @ x, rtol=1e-14) and internals.failure
"""
    done = python("-c", PRELUDE + NUMBA_CHANGES["no _nrt"] + program, env=cache_in(tmp_path))
    assert done.returncode == 0, done.stderr


@slow
def test_other_errors_are_raised_and_do_not_turn_the_cache_off(tmp_path):
    program = """
import numba, numpy as np, pytest
from parcg.kernels import vectors
from parcg.kernels.compiling import internals, store
with pytest.raises(numba.TypingError):
    vectors.real_dot(1.0, 2.0)
find = store.find
def interrupted(name):  # as by a signal handler
    store.find = find
    raise TimeoutError
store.find = interrupted
with pytest.raises(TimeoutError):
    vectors.real_dot(np.ones(3), np.ones(3))
assert vectors.real_dot(np.ones(3), np.ones(3)) == 3 and not internals.failure
"""
    done = python("-c", program, env=cache_in(tmp_path))
    assert done.returncode == 0 and list(tmp_path.rglob("*.nbc")), done.stderr


@pytest.mark.parametrize("change", changes(["no way to load"]))
def test_doctor_reports_the_slower_way(change, tmp_path):
    program = PRELUDE + NUMBA_CHANGES[change] + "\nimport parcg.__main__"
    env = cache_in(tmp_path) | {"PBS_JOBID": "1"}  # in a job, it does not try the launcher
    done = python("-c", program, "doctor", "--json", env=env)
    record = json.loads(done.stdout)
    assert record["numba_fallback"] and not record["ready"] and not record["mpi4py_fallback"]


# mpi4py.run keeps working under the new name, as it would in a new release.
RENAMED = """
import mpi4py.run
from mpi4py import MPI
setter = vars(MPI).pop("_set_abort_status")
mpi4py.run.set_abort_status = lambda status: setter(int(getattr(status, "code", status) != 0))
"""
MPI4PY_CHANGES = {
    "renamed": RENAMED,
    "no function": "import mpi4py.run; del mpi4py.run.set_abort_status",
    "new signature": "from mpi4py import MPI; MPI._set_abort_status = lambda: None",
}
COMMUNICATOR = """
import sys, time
from mpi4py import MPI
from parcg.parallel.communicator import Communicator
world = MPI.COMM_WORLD
mpi, last = Communicator.of(world), world.rank == world.size - 1
"""


def job(change, program, *options, ranks=2):
    command = [sys.executable, *options, "-c", MPI4PY_CHANGES[change] + COMMUNICATOR + program]
    return finish(start(command, ranks, {"PARCG_ABORT_SECONDS": "0.5"}), 50)


@pytest.mark.parametrize(
    "change", ["renamed", pytest.param("no function", marks=slow), pytest.param("new signature", marks=slow)]
)
def test_an_uncaught_exception_ends_the_job_with_a_changed_mpi4py(change):
    done = job(change, "assert not last, 'planted'\nworld.Barrier()")
    assert done.returncode != 0 and "planted" in done.stderr


@slow
@pytest.mark.parametrize(
    "program", ["if last: sys.exit(4)\nworld.Barrier()", "if last: sys.exit(0)\nmpi.sums()"]
)
def test_an_exit_under_mpi4pys_runner_ends_the_job(program):
    done = job("renamed", program, "-m", "mpi4py")
    assert done.returncode != 0 and "Traceback" not in done.stderr


@slow
@pytest.mark.parametrize("options", [(), ("-m", "mpi4py")])
def test_ranks_may_still_finish_at_different_times(options):
    done = job("renamed", "time.sleep(2 * world.rank)\nprint('done')", *options, ranks=3)
    assert (done.returncode, done.stdout.count("done")) == (0, 3), done.stderr


@slow
def test_doctor_prints_both_changes(tmp_path):
    program = PRELUDE + NUMBA_CHANGES["no _nrt"] + RENAMED + "import parcg.__main__"
    done = python("-c", program, "doctor", ranks=2, env=cache_in(tmp_path))
    assert done.returncode == 0 and "plain numba.njit" in done.stdout and "MPI_Abort" in done.stdout
