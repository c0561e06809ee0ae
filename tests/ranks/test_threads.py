"""Serial solves on several threads."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from helpers import assert_close, laplacian
from mpi4py import MPI

import parcg
from parcg.arrays import ByParts
from parcg.solver import threads

A = laplacian(8, 8)


def on_threads(work, count):
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(work, range(count)))
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.parametrize("where", ["self", "a shared duplicate", "a duplicate each"])
def test_independent_solves_give_the_bits_of_one_thread(where):
    shared = MPI.COMM_SELF.Dup()
    own = [shared.Dup() for _ in range(60)]

    def solve(k):
        comm = own[k] if where == "a duplicate each" else shared
        D = A if where == "self" else parcg.Matrix.from_local(A, comm=comm)
        x = parcg.solve(D, np.random.default_rng(k).random(64) * 10.0 ** (k % 5)).x
        own[k].Free()
        return x

    found = on_threads(solve, 60)
    own = [shared.Dup() for _ in range(60)]
    assert np.array_equal(found, [solve(k) for k in range(60)])
    shared.Free()


def test_an_error_stays_on_its_thread_and_an_operator_gets_its_own_argument():
    all_inside = threading.Barrier(4, timeout=60)

    def apply(x):
        all_inside.wait()
        return x * (1 // int(x[0]))

    def product(k):
        try:
            return (operator @ [min(k, 1), k]).tolist()
        except ZeroDivisionError:
            return None

    operator = parcg.Operator(apply, 2, comm=MPI.COMM_SELF)
    assert on_threads(product, 4) == [None, [1, 1], [1, 2], [1, 3]]


def test_a_real_map_of_complex_vectors_has_work_arrays_for_each_thread():
    by_parts, all_inside = ByParts(), threading.Barrier(4, timeout=60)

    def double(x, out):
        all_inside.wait()
        out[:] = 2 * x

    def apply(k):
        by_parts(double, np.full(3, k + 1j * k), y := np.empty(3, complex))
        assert_close(y, np.full(3, 2 * k + 2j * k), 0)

    on_threads(apply, 4)


def test_a_threads_communicator_is_freed_when_it_ends_or_with_the_users():
    comm = MPI.COMM_SELF.Dup()
    mpi, seen = parcg.Layout(1, comm=comm).mpi, []
    thread = threading.Thread(target=lambda: seen.append((mpi.comm, mpi.comm != own)))
    own = mpi.comm
    thread.start()
    thread.join()
    assert seen == [(MPI.COMM_NULL, True)] and own != MPI.COMM_NULL
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(lambda: mpi.comm).result()
        comm.Free()
        assert own == other == MPI.COMM_NULL


def test_blas_stays_limited_until_the_last_of_overlapping_solves_ends(monkeypatch):
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    for name in threads.VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before, first, second = counts(), threads.one_blas_thread(), threads.one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert counts() == {1}
        assert 2 in before and counts() == before


@pytest.mark.parametrize("shared", ["matrix", "solver"])
def test_threads_that_share_a_matrix_or_a_solver(shared):
    D = parcg.gallery.diffusion2d(30, comm=MPI.COMM_SELF)
    solver = parcg.Solver(D, preconditioner="amg")

    def solve(k):
        b = np.random.default_rng(k).random(900) * 10.0 ** (k % 5)
        return (solver.solve(b) if shared == "solver" else parcg.solve(D, b)).x

    assert np.array_equal(on_threads(solve, 40), [solve(k) for k in range(40)])
