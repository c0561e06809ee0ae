"""Empty ranks, faults on one rank, untidy arrays, and communicators."""

import gc

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl
from helpers import (
    COMM,
    FOR_ONE_FIELD,
    LAST,
    RANK,
    SIZE,
    assert_close,
    distribute,
    laplacian,
    mine,
    refused,
    several_ranks,
    solved,
    tridiagonal,
    whole,
)
from mpi4py import MPI

import parcg
from parcg.solver import threads

CULPRIT = f"rank {SIZE - 1}: " if SIZE > 1 else ""


class Custom(Exception):
    pass


@pytest.mark.parametrize(
    "preconditioner", [None, *FOR_ONE_FIELD, parcg.preconditioners.BlockJacobi(2)], ids=str
)
def test_empty_ranks(preconditioner):
    for bounds in (None, *([0] * (k + 1) + [3] * (SIZE - k) for k in range(SIZE))):
        _, x = solved(tridiagonal(3), np.ones(3), bounds=bounds, preconditioner=preconditioner)
        assert_close(x, [1.5, 2, 1.5], 1e-7)
    assert solved(sp.csr_array((0, 0)), [], preconditioner=preconditioner)[0].converged


def test_b_of_the_wrong_length_on_one_rank():
    with refused(f"^{CULPRIT}b has shape"):
        parcg.solve(distribute(tridiagonal(4 * SIZE)), np.ones(4 + LAST))


@pytest.mark.parametrize("kind", [ZeroDivisionError, Custom])
@pytest.mark.parametrize("where", ["callback", "preconditioner", "operator"])
@pytest.mark.parametrize("call", [1, 4])
def test_an_exception_in_one_ranks_code(call, where, kind):
    D, calls = distribute(sp.diags_array(np.arange(40.0) % 4 + 1)), []

    def faulty(value):
        calls.append(None)
        if LAST and len(calls) == call:
            raise kind("planted")
        return value

    A = parcg.Operator(lambda v: faulty(D @ v), D.rows) if where == "operator" else D
    keywords = {"preconditioner": None} | ({} if where == "operator" else {where: faulty})
    b = mine(np.ones(40), D.rows)
    with refused(f"^{CULPRIT}planted", kind):
        parcg.solve(A, b, **keywords)
    assert parcg.solve(D, b).converged  # nothing is left in flight


def test_a_preconditioner_that_fails_before_a_norm_which_the_others_reach():
    D = distribute(tridiagonal(40))
    with refused(f"^{CULPRIT}", ZeroDivisionError):
        parcg.solve(
            D, mine(np.ones(40), D.rows), preconditioner=lambda r: r / D.rows.norm(r * (1 // (not LAST)))
        )


@several_ranks
def test_local_column_numbers():
    with refused("local column numbers"):
        parcg.solve(parcg.Matrix.from_local(tridiagonal(4)), np.ones(4))
    wide = sp.hstack([tridiagonal(4), sp.csr_array((4, 4 * SIZE - 4))])
    with refused("local column numbers"):
        parcg.solve(parcg.Matrix.from_local(wide), np.ones(4))


@several_ranks
def test_least_squares_with_a_square_block_on_each_rank():
    dense = np.random.default_rng(0).standard_normal((4 * SIZE, 4))
    stack = np.vstack([tridiagonal(4).toarray()] * SIZE)
    for A, keywords in (dense, {}), (stack, {"method": "auto"}):
        b = np.cos(np.arange(4 * SIZE))
        assert np.allclose(solved(sp.csr_array(A), b, **keywords)[1], np.linalg.lstsq(A, b, rcond=None)[0])


@several_ranks
@pytest.mark.parametrize(
    "keyword",
    [{"rtol": 1e-3}, {"maxiter": 5}, {"preconditioner": None}, {"check": False}, {"nullspace": "constant"}],
)
def test_ranks_that_disagree_on_an_option(keyword):
    with refused(f"disagree on {next(iter(keyword))}"):
        solved(tridiagonal(9), np.ones(9), **keyword if LAST else {})


def test_ranks_that_disagree_on_a_type_or_on_x0():
    D = distribute(tridiagonal(4 * SIZE))
    result = parcg.solve(D, np.ones(4, complex if LAST else int), np.ones(4) if LAST else None)
    assert result.x.dtype == complex and result.converged


def untidy_forms(rows):
    entries = rows.tocoo()
    backwards = np.concatenate(
        [np.arange(a, b)[::-1] for a, b in zip(rows.indptr, rows.indptr[1:], strict=False)]
    )
    yield sp.csr_array((rows.data[backwards], rows.indices[backwards], rows.indptr), rows.shape)
    yield sp.csr_array((np.repeat(rows.data / 2, 2), np.repeat(rows.indices, 2), 2 * rows.indptr), rows.shape)
    i, j = np.append(entries.row, [0, 3]), np.append(entries.col, [17, 6])
    yield sp.csr_array((np.append(entries.data, [0, 0]), (i, j)), rows.shape)
    wide, strided, frozen = rows.copy(), rows.copy(), rows.copy()
    wide.indices, wide.indptr = rows.indices.astype(np.int64), rows.indptr.astype(np.int64)
    strided.data = np.repeat(rows.data, 2)[::2]
    for array in (frozen.data, frozen.indices, frozen.indptr):
        array.flags.writeable = False
    yield from (wide, strided, frozen, rows.astype(np.int8), rows.astype(np.float32), sp.csr_matrix(rows))
    yield from (rows.asformat(name) for name in ("coo", "csc", "lil", "dok", "bsr", "dia"))


def test_untidy_input_gives_the_same_result_and_is_left_alone():
    A, b = laplacian(6, 8), np.arange(48.0)
    clean = distribute(A)
    b, rows = mine(b, clean.rows), A[clean.rows.start : clean.rows.stop]
    expected = parcg.solve(clean, b)
    for form in untidy_forms(rows):
        before = [getattr(form, name).copy() for name in ("data", "indices") if hasattr(form, "indices")]
        result = parcg.solve(parcg.Matrix.from_local(form), b)
        assert result.iterations == expected.iterations
        assert_close(result.x, expected.x)
        assert not before or (
            np.array_equal(form.data, before[0]) and np.array_equal(form.indices, before[1])
        )
    frozen, x0 = b.copy(), np.zeros(len(b))
    frozen.flags.writeable = False
    for form in (b[:, None], b.astype(int), b.astype(">f4"), np.repeat(b, 2)[::2], b.tolist(), frozen, b):
        assert np.array_equal(parcg.solve(clean, form, x0).x, expected.x)
    assert not x0.any() and np.array_equal(b, frozen)


@pytest.mark.slow
def test_5000_matrices_and_solvers_leak_nothing():
    """MPICH has 2,048 communicators. Rank 0 frees its garbage later than the others."""
    rows, kept, comm = tridiagonal(2 * SIZE)[2 * RANK : 2 * RANK + 2], [], COMM.Dup()
    for _ in range(5000 if SIZE <= 2 else 300):  # more ranks than cores would take minutes
        kept = [*kept[: 7 * (RANK == 0)], parcg.Solver(parcg.Matrix.from_local(rows, comm=comm))]
    requests = list(kept[-1]._A.operator.halo.channel(np.dtype(float)).fetch)
    assert kept[-1].solve(np.ones(2)).converged and all(requests)
    del kept
    gc.collect()
    assert not any(requests)
    comm.Free()
    for _ in range(2500):
        comm = MPI.COMM_SELF.Dup()
        parcg.Layout(1, comm=comm)
        comm.Free()


def test_two_solves_on_split_communicators():
    half, n = COMM.Split(RANK % 2), 20 + 7 * (RANK % 2)
    A = parcg.Matrix.from_global(tridiagonal(n), comm=half)
    x = np.concatenate(half.allgather(parcg.solve(A, mine(np.ones(n), A.rows)).x))
    assert_close(tridiagonal(n) @ x, np.ones(n), 1e-7)
    half.Free()


def test_the_callers_messages_stay_the_callers():
    inbox = np.zeros(100)
    waiting = COMM.Irecv(inbox, MPI.ANY_SOURCE, MPI.ANY_TAG)
    D = parcg.Matrix.from_global(tridiagonal(20))
    assert_close(tridiagonal(20) @ whole(parcg.solve(D, D.rows.scatter(np.ones(20))).x), np.ones(20), 1e-7)
    assert not waiting.Test()
    COMM.Barrier()
    COMM.Send(np.full(100, 7.0), (RANK + 1) % SIZE)
    waiting.Wait()
    assert (inbox == 7).all()


def test_a_solve_uses_one_blas_thread_and_restores_the_setting(monkeypatch):
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    for name in threads.VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before, seen = counts(), []
        solved(tridiagonal(5), np.ones(5), callback=lambda state: seen.append(counts()))
        assert 2 in before and seen[0] == {1} and counts() == before
