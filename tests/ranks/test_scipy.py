"""SciPy's objects make serial problems, which each rank solves by itself."""

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from helpers import (
    RANK,
    assert_close,
    distribute,
    laplacian,
    mine,
    random_definite,
    random_values,
    refused,
    whole,
)

import parcg

KINDS = [
    sp.csr_matrix,
    sp.csc_array,
    sp.coo_array,
    sp.lil_matrix,
    sp.dok_array,
    sp.bsr_array,
    sla.aslinearoperator,
]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", [*KINDS, lambda A: A.toarray(), lambda A: A.toarray().tolist()])
def test_each_rank_solves_its_own_problem(kind, dtype):
    rng, n = np.random.default_rng(RANK), 20 + RANK
    A, b = random_definite(rng, n, dtype), random_values(rng, n, complex)
    for _ in range(1 + RANK):  # no rank waits for another
        assert_close(parcg.solve(kind(A), b, rtol=1e-12).x, np.linalg.solve(A.toarray(), b), 1e-10)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, sla.aslinearoperator])
def test_methods_that_need_the_adjoint(kind):
    rng = np.random.default_rng(1)
    A, b = random_values(rng, (30, 8), complex), rng.standard_normal(30)
    assert_close(
        parcg.solve(kind(A), b, method="cgls", rtol=1e-12).x, np.linalg.lstsq(A, b, rcond=None)[0], 1e-9
    )
    square = A[:8] + 9 * np.eye(8)
    assert_close(parcg.solve(kind(square), b[:8], method="bicg").x, np.linalg.solve(square, b[:8]), 1e-7)


def test_refusals():
    forwards = sla.LinearOperator((3, 3), matvec=lambda x: 2 * x)
    assert parcg.solve(forwards, [2, 4, 6]).x.tolist() == [1, 2, 3]
    with refused("rmatvec="):
        parcg.solve(forwards, np.ones(3), method="bicg")
    with refused("A must be a parcg.Matrix.* not str"):
        parcg.solve("A.mtx", np.ones(3))
    with refused("A must have two dimensions"):
        parcg.solve(np.ones(3), np.ones(3))
    with refused("the preconditioner"):
        parcg.solve(np.eye(3), np.ones(3), preconditioner=np.eye(4))


def test_preconditioners_as_they_come_take_scipys_steps():
    A = sp.csr_matrix(laplacian(30, 30) + sp.diags_array(np.linspace(0, 0.1, 900)))
    b, hierarchy, inverse = np.ones(900), pyamg.ruge_stuben_solver(A), sp.diags_array(1 / A.diagonal())
    cycle = hierarchy.aspreconditioner()
    for given, M in ((cycle, cycle), (hierarchy, cycle), (inverse, inverse), (inverse.toarray(), inverse)):
        iterates = []
        sla.cg(A, b, rtol=1e-8, M=M, callback=iterates.append)
        result = parcg.solve(A, b, preconditioner=given)
        assert result.iterations == len(iterates)
        assert_close(result.x, iterates[-1], 1e-9)


def test_pyamg_on_each_ranks_block():
    A, b = laplacian(30, 30), np.ones(900)
    D = distribute(A)
    own = pyamg.ruge_stuben_solver(sp.csr_matrix(A[D.rows.start : D.rows.stop, D.rows.start : D.rows.stop]))
    result = parcg.solve(D, mine(b, D.rows), preconditioner=own)
    assert_close(whole(result.x), sla.spsolve(A.tocsc(), b), 1e-7)


def test_refresh_reads_the_matrix_again_and_blocks_are_kept():
    A = sp.bsr_array(sp.kron(laplacian(5, 5), [[2.0, 1], [1, 2]]), blocksize=(2, 2))
    solver, b = parcg.Solver(A), np.ones(50)
    x = solver.solve(b).x
    A.data *= 2
    solver.refresh()
    assert_close(solver.solve(b).x, x / 2, 1e-7)
    assert solver._A.block_size == 2


@pytest.mark.parametrize("kind", [sp.csc_array, sp.csr_matrix, lambda b: sp.coo_array(b.T)])
def test_a_sparse_right_hand_side(kind):
    assert_close(parcg.solve(laplacian(3), kind(np.ones((3, 1)))).x, [1.5, 2, 1.5])
    with refused(r"b has shape \(1000000, 1000000\)"):
        parcg.solve(laplacian(3), sp.coo_array((10**6, 10**6)))


@pytest.mark.parametrize("scale", [1, 1e-60])
def test_a_preconditioner_in_single_precision(scale):
    A, b = sp.csr_matrix(laplacian(30, 30), dtype=np.float32), np.full(900, scale)
    expected = sla.spsolve(A.astype(float).tocsc(), b)
    hierarchy, factors = pyamg.smoothed_aggregation_solver(A), sla.spilu(A.tocsc(), 0.0, 100)
    for M in (hierarchy, hierarchy.aspreconditioner(), sla.LinearOperator(A.shape, factors.solve, dtype="f")):
        result = parcg.solve(A, b, preconditioner=M)
        assert result.iterations < 20
        assert_close(result.x, expected, 1e-7)
