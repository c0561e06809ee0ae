"""`KSPMatSolve`, transposed solves that share the set-up, and short steps that keep it."""

from ctypes import c_void_p

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_close, laplacian, whole
from ksp_helpers import direct, ksp_for, petsc, solved
from systems import noise

from parcg.auto import bid
from parcg.petsc.library import PETSc, call
from parcg.solver import columns

K = laplacian(30, 30)
UPWIND = sp.kronsum(*[sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(30, 30))] * 2)


def counting(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(1) or original(*arguments))
    return calls


def solved_columns(ksp, B, how="matSolve"):
    mat = ksp.getOperators()[0]
    sizes = mat.getSizes()[0], (PETSc.DECIDE, B.shape[1])
    loads, X = (PETSc.Mat().createDense(sizes, comm=mat.getComm()).setUp() for _ in range(2))
    loads.getDenseArray()[:] = B[slice(*mat.getOwnershipRange())]
    for each in (loads, X):
        each.assemble()
    if hasattr(ksp, how):
        getattr(ksp, how)(loads, X)
    else:  # Debian's petsc4py lacks it, but its PETSc does not
        assert call("KSPMatSolve", ksp.handle, c_void_p(loads.handle), c_void_p(X.handle))
    return whole(X.getDenseArray().copy())


@pytest.mark.parametrize("preconditioner", ["amg", "direct"])
@pytest.mark.parametrize("is_monitored", [False, True])
def test_mat_solve_goes_in_blocks_unless_it_is_monitored(preconditioner, is_monitored, monkeypatch):
    blocks, B, seen = counting(monkeypatch, columns, "head_starts"), noise(900 * 9).reshape(900, 9), []
    ksp = ksp_for(petsc(K), parcg_preconditioner=preconditioner)
    if is_monitored:
        ksp.setMonitor(lambda _, iteration, norm: seen.append(iteration))
    assert_close(solved_columns(ksp, B), direct(K, B), 1e-8)
    assert ksp.getConvergedReason() > 0 and (len(blocks), seen.count(0)) == (
        (0, 9) if is_monitored else (1, 0)
    )


@pytest.mark.skipif(not hasattr(PETSc.KSP, "matSolveTranspose"), reason="this PETSc lacks it")
def test_mat_solve_tells_the_transpose_from_the_matrix():
    A, B = sp.csr_array(K + UPWIND), noise(900 * 4).reshape(900, 4)
    ksp = ksp_for(petsc(A))
    for how, matrix in (("matSolveTranspose", A.T), ("matSolve", A)):
        assert_close(solved_columns(ksp, B, how), direct(matrix, B), 1e-8)


def test_mat_solve_reports_a_failure_and_ends_with_the_type():
    ksp, B = ksp_for(petsc(K), ksp_max_it=2), noise(900 * 4).reshape(900, 4)
    solved_columns(ksp, B)
    assert ksp.getConvergedReason() < 0
    ksp.setType("cg")
    ksp.setTolerances(max_it=1000)
    assert_close(solved_columns(ksp, B), direct(K, B), 1e-6)


def test_a_transposed_solve_shares_the_set_up(monkeypatch):
    set_ups, b = counting(monkeypatch, bid.Bid, "build"), noise(900)
    A = sp.csr_array(K + UPWIND + sp.eye_array(900))
    ksp = ksp_for(petsc(A))
    for transposed in (True, False, True):
        assert_close(solved(ksp, b, transposed=transposed), direct(A.T if transposed else A, b), 1e-8)
    assert len(set_ups) == 1


def test_short_steps_keep_the_preconditioner_until_the_values_have_drifted(monkeypatch):
    set_ups, b = counting(monkeypatch, bid.Bid, "build"), noise(900)
    A, change = sp.csr_array(K + 20 * sp.eye_array(900) + UPWIND), petsc(sp.csr_array(UPWIND))
    ksp = ksp_for(mat := petsc(A))
    for amount, count in [(0.0, 1), *[(0.01, 2)] * 10, (30.0, 3)]:
        mat.axpy(amount, change, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        assert_close(solved(ksp, b), direct(A := A + amount * UPWIND, b), 1e-8)
        assert len(set_ups) == count
    assert np.isfinite(ksp.getResidualNorm())
