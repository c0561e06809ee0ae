"""A solver's preconditioner and inverse as operators, and a matrix in SciPy's solvers."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from helpers import RANK, SIZE, assert_close, distribute, laplacian, mine, refused, whole
from mpi4py import MPI

import parcg

A = laplacian(24, 24)
N = A.shape[0]
B = np.cos(np.arange(N) ** 2.0)
LOWEST = np.sort(np.add.outer(*[4 * np.sin(np.arange(1, 4) * np.pi / 50) ** 2] * 2).ravel())[:3]


@pytest.mark.parametrize("method", [sla.cg, sla.minres, sla.gmres, sla.bicg, sla.qmr])
@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_multigrid_in_scipys_solvers(method, factor):
    if method is sla.minres and factor != 1:
        factor = -3.0  # SciPy's is for real problems
    M = parcg.Solver(A, preconditioner="amg").aspreconditioner()
    assert isinstance(M, sla.LinearOperator)
    keywords = {"M1": M, "M2": sla.aslinearoperator(sp.identity(N))} if method is sla.qmr else {"M": M}
    steps = []
    if method is sla.gmres:
        keywords["callback_type"] = "pr_norm"
    x, info = method(A, factor * B, rtol=1e-10, callback=steps.append, **keywords)
    assert info == 0 and len(steps) < 20
    assert np.linalg.norm(x - sla.spsolve(A.tocsc(), B) * factor) < 1e-7 * np.linalg.norm(x)


def test_the_lowest_eigenvalues_by_lobpcg_and_eigsh():
    solver = parcg.Solver(A, preconditioner="amg", rtol=1e-11)
    start = np.random.default_rng(0).standard_normal((N, 4))
    values, _ = sla.lobpcg(A, start, M=solver.aspreconditioner(), largest=False, tol=1e-7, maxiter=40)
    assert np.sort(values)[:3] == pytest.approx(LOWEST, rel=1e-9)
    values, _ = sla.eigsh(A, k=4, sigma=0, OPinv=solver.asinverse(), v0=B)
    assert np.sort(values)[0] == pytest.approx(LOWEST[0], rel=1e-9)


@pytest.mark.parametrize("partition", [None, "rcm"])
def test_the_preconditioner_is_the_solvers_in_the_users_numbering_and_follows_a_refresh(partition):
    K = sp.csr_array(A + sp.diags(np.arange(N) / N))
    D = distribute(K)
    solver = parcg.Solver(D, preconditioner="jacobi", partition=partition)
    M = solver.aspreconditioner()
    assert isinstance(M, parcg.Operator if SIZE > 1 else sla.LinearOperator)
    r = mine(B, D.rows)
    assert_close(whole(M @ r), B / K.diagonal())
    D.update(2 * D.to_local())
    solver.refresh()
    assert_close(whole(M @ (1j * r)), 0.5j * B / K.diagonal())


def test_both_serve_in_parcgs_own_solves():
    D = distribute(A)
    b, solver = mine(B, D.rows), parcg.Solver(D, preconditioner="amg")
    expected = sla.spsolve(A.tocsc(), B)
    for given in (solver, solver.aspreconditioner()):
        result = parcg.solve(D, b, preconditioner=given)
        assert result.iterations == solver.solve(b).iterations
    inverse = solver.asinverse()
    assert parcg.solve(D, b, method="flexible-cg", preconditioner=inverse).iterations <= 2
    for x in (result.x, inverse @ b, inverse.H @ b):
        assert np.linalg.norm(whole(x) - expected) < 1e-6 * np.linalg.norm(expected)


def test_the_adjoints_of_an_unsymmetric_problem():
    D = parcg.gallery.convection2d(10)
    u, v = (mine(each[:100], D.rows) for each in (B, B[::-1]))
    solver = parcg.Solver(D, method="bicg", preconditioner="ilu")
    M = solver.aspreconditioner()
    assert D.rows.dot(u, M @ v) == pytest.approx(D.rows.dot(M.H @ u, v), rel=1e-6)
    assert D.rows.dot(u, M @ v) != pytest.approx(D.rows.dot(M @ u, v), rel=1e-2)
    assert D.rows.norm(D.H @ (solver.asinverse().H @ u) - u) < 1e-7 * D.rows.norm(u)


def test_a_null_space_is_taken_out():
    D = distribute(sp.csr_array(A - sp.diags(A @ np.ones(N))))
    z = parcg.Solver(D, preconditioner="amg", nullspace="constant").aspreconditioner() @ mine(B + 1, D.rows)
    assert abs(whole(z).sum()) < 1e-9 * abs(whole(z)).sum()


def test_failures_reach_every_rank():
    def fails(r):
        if RANK == SIZE - 1:
            raise ZeroDivisionError("planted")
        return r

    D = distribute(A)
    b = mine(B, D.rows)
    with pytest.raises(ZeroDivisionError, match="planted"):
        parcg.Solver(D, preconditioner=fails).aspreconditioner() @ b
    with pytest.raises(parcg.NotConverged) as failure:
        parcg.Solver(D, preconditioner=None, maxiter=2).asinverse() @ b
    assert_close(failure.value.result.x, parcg.solve(D, b, preconditioner=None, maxiter=2, check=False).x)


def test_a_matrix_of_one_rank_is_a_linear_operator():
    K = sp.csr_array(A[:, :100] * (1 + 2j))
    operator = sla.aslinearoperator(parcg.Matrix.from_local(K, comm=MPI.COMM_SELF))
    X = np.column_stack([B[:100], B[-100:]])
    assert operator.shape == K.shape and operator.dtype == complex
    assert_close(operator @ X, K @ X)
    assert_close(operator.H @ B, K.conj().T @ B)
    x, info = sla.cg(parcg.Matrix.from_local(A, comm=MPI.COMM_SELF), B, rtol=1e-12)
    assert info == 0 and np.allclose(x, sla.spsolve(A.tocsc(), B))
    if SIZE > 1:
        with refused("one rank"):
            sla.cg(distribute(A), B)
