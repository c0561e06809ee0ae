"""Tables of compiled calls, against the same steps taken from Python."""

import gc
import weakref

import numpy as np
import pytest
from helpers import SIZE, assert_close, distribute, laplacian, mine, whole
from mpi4py import MPI
from systems import exact, noise

import parcg
from parcg import gallery
from parcg.kernels.formats.products import finish_spmv
from parcg.kernels.vectors import axpy, real_dot
from parcg.parallel import by_address
from parcg.parallel.by_address import Program
from parcg.parallel.communicator import Communicator
from parcg.parallel.steps import Runner
from parcg.preconditioners import AMG, IC
from parcg.preconditioners.amg.gauss_seidel import GaussSeidel


@pytest.fixture(autouse=True)
def is_in_use():
    by_address.test_once(Communicator.of(None))
    if by_address.obstacle and ("does not know" in by_address.obstacle or "is set" in by_address.obstacle):
        pytest.skip(by_address.obstacle)
    assert by_address.obstacle is None


@pytest.fixture
def from_python(monkeypatch):
    """The kernels that a runner has called at once."""
    called = []
    monkeypatch.setattr(Runner, "__call__", lambda _, kernel, *given: called.append(kernel) or kernel(*given))
    return called


def scattered():
    order = np.random.default_rng(0).permutation(1500)
    return distribute(laplacian(15, 10, 10)[order][:, order])


def hermitian():
    turns = np.exp(1j * np.arange(1200))
    return distribute(laplacian(12, 10, 10).multiply(turns[:, None]).multiply(turns.conj()).tocsr())


CASES = {
    "stencil, jacobi": (lambda: gallery.diffusion3d(12), "cg", "jacobi"),
    "stencil, none": (lambda: gallery.diffusion3d(12), "cg", None),
    "stencil, ic": (lambda: gallery.diffusion3d(12), "cg", "ic"),
    "stencil, amg": (lambda: gallery.diffusion3d(24), "cg", "amg"),
    "stencil, chebyshev smoother": (lambda: gallery.diffusion3d(16), "cg", AMG(smoother="chebyshev")),
    "solid, ic": (lambda: gallery.elasticity3d(8), "cg", "ic"),
    "solid, amg": (lambda: gallery.elasticity3d(10), "cg", "amg"),
    "scattered, ic": (scattered, "cg", IC(threshold=0.01)),
    "scattered, amg": (scattered, "minres", "amg"),
    "complex, ic": (hermitian, "cg", "ic"),
    "complex, amg": (hermitian, "cg", "amg"),
    "unsymmetric, amg": (lambda: gallery.convection2d(50), "gmres", "amg"),
}


@pytest.mark.parametrize("case", CASES)
def test_both_ways_give_the_same_bits_and_a_table_leaves_no_step_to_python(case, monkeypatch, from_python):
    make, method, preconditioner = CASES[case]
    A = make()
    b = mine(noise(A.shape[0]), A.rows)
    solver = parcg.Solver(A, method=method, preconditioner=preconditioner)
    from_python.clear()
    recorded = solver.solve(b)
    assert not from_python
    monkeypatch.setattr(by_address, "obstacle", "a test says so")
    plain = parcg.solve(A, b, method=method, preconditioner=preconditioner)
    assert len(from_python) >= plain.iterations
    assert np.array_equal(recorded.history, plain.history) and np.array_equal(recorded.x, plain.x)


def test_a_table_passes_an_integer_result_as_python_does():
    """Another type would mean another compilation, which may round differently."""
    A = gallery.poisson2d(20)
    parcg.solve(A, np.ones(A.rows.count), preconditioner="jacobi")
    assert {str(types[-1]) for types in finish_spmv.signatures} == {"int64"}


@pytest.mark.parametrize("preconditioner", ["jacobi", "amg"])
def test_the_ranks_may_take_different_ways(preconditioner, monkeypatch):
    if MPI.COMM_WORLD.rank % 2:
        monkeypatch.setattr(by_address, "obstacle", "a test says so")
    A, b = laplacian(20, 15, 12), noise(3600)
    D = distribute(A)
    result = parcg.solve(D, mine(b, D.rows), preconditioner=preconditioner, rtol=1e-11)
    assert_close(whole(result.x), exact(A, b), 1e-8)


def test_a_subclass_of_a_built_in_smoother_is_called_in_every_cycle():
    class Counted(GaussSeidel):
        sweeps = 0

        def postsmooth(self, b):
            Counted.sweeps += 1
            super().postsmooth(b)

    A = gallery.poisson2d(40)
    result = parcg.solve(A, np.ones(A.rows.count), preconditioner=AMG(smoother=Counted))
    assert Counted.sweeps > result.iterations


def test_the_timings_still_tell_the_parts_apart():
    A = gallery.diffusion3d(16)
    timings = parcg.solve(A, np.ones(A.rows.count), preconditioner="jacobi").rank_timings
    parts = [timings[name] for name in ("product", "preconditioner", "halo", "reductions")]
    assert min(parts[:2]) > 0 and sum(parts) <= timings["solve"]
    assert SIZE == 1 or min(parts) > 0


def add_and_measure(run, u, v, w, a, b):
    run(axpy, a, u, v)
    return [run(real_dot, v, w)]


@pytest.mark.parametrize("other", [np.arange(10.0)[::2], np.arange(3.0), np.arange(5.0) + 1j])
def test_vectors_unlike_those_of_the_table_take_the_steps_from_python(other):
    program, ones = Program(add_and_measure), np.ones(5)
    assert program(ones, 2 * ones, ones, 3.0, 0.0) == [25.0]
    v = other.copy()
    assert list(program(other, v, other, 1.0, 0.0)) == [2 * np.vdot(other, other).real]
    assert np.array_equal(v, 2 * other)


def test_an_error_code_of_mpi_is_raised(monkeypatch):
    mpi, handle = Communicator.of(None), by_address._handle
    if SIZE == 1:
        pytest.skip("one rank makes no MPI call")
    monkeypatch.setattr(by_address, "_handle", lambda of: handle(MPI.OP_NULL if of is MPI.SUM else of))
    program = Program(lambda run, u, *_: run.sums(mpi.unchecked, [run(real_dot, u, u)]))
    with pytest.raises(MPI.Exception) as raised:
        program(*np.ones((3, 2)), 0.0, 0.0)
    assert raised.value.Get_error_class() == MPI.ERR_OP


def test_a_failed_test_on_one_rank_turns_tables_off_on_all(monkeypatch):
    def refuse(of):
        raise AttributeError("no handles")

    for name in ("obstacle", "_has_failed"):
        monkeypatch.setattr(by_address, name, getattr(by_address, name))
    if MPI.COMM_WORLD.rank == SIZE - 1:
        monkeypatch.setattr(by_address, "_handle", refuse)
    comm = MPI.COMM_WORLD.Dup()
    A = gallery.poisson2d(20, comm=comm)
    x = np.cos(np.arange(A.rows.start, A.rows.stop))
    assert_close(parcg.solve(A, A @ x, rtol=1e-12).x, x, 1e-9)
    assert by_address.obstacle == "AttributeError: no handles"
    comm.Free()


def test_a_dropped_solver_frees_its_levels_without_the_garbage_collector():
    A = gallery.poisson2d(40)
    gc.disable()
    try:
        solver = parcg.Solver(A, preconditioner="amg")
        solver.solve(np.ones(A.rows.count))
        vector = weakref.ref(solver._policy.stage.M.hierarchy.smoothers[0].x)
        del solver
        assert vector() is None
    finally:
        gc.enable()


def test_a_table_does_not_keep_a_preconditioner_that_auto_has_left():
    A = gallery.diffusion2d(60)
    solver, b = parcg.Solver(A), np.ones(A.rows.count)
    first = weakref.ref(solver._policy.stage.M)
    names = [solver.solve(b).preconditioner for _ in range(30)]
    gc.collect()
    assert names[-1] != "ic" and first() is None
