"""When the KSP stops: in place of a direct solver, and under a custom test. And what it says if it fails."""

import ctypes
import re

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import LAST, RANK, SIZE, assert_close, laplacian, neumann, tridiagonal, whole
from ksp_helpers import CODES, direct, ksp_for, petsc, shell, solved
from launching import ROOT
from numpy.ctypeslib import as_ctypes_type

from parcg.petsc.library import PETSc, call

L = laplacian(12, 12)
B = np.random.default_rng(0).standard_normal(144)
JACOBI = {"parcg_preconditioner": "jacobi"}
PETSCS_CG = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "unpreconditioned"}


def residual(ksp, A=L, b=B):
    x = solved(ksp, b)
    assert ksp.getConvergedReason() == CODES.CONVERGED_RTOL
    return np.linalg.norm(b - A @ x) / np.linalg.norm(b)


@pytest.mark.parametrize(
    ("options", "is_direct"),
    [
        ("pc_type=lu", True),
        ("pc_type=cholesky", True),
        ("pc_type=qr", True),
        ("pc_type=redundant", True),
        ("pc_type=redundant redundant_pc_type=cholesky", True),
        ("pc_type=telescope telescope_pc_type=lu", True),
        ("pc_type=ksp ksp_pc_type=redundant", True),
        ("pc_type=bjacobi sub_pc_type=lu", SIZE == 1),
        ("pc_type=bjacobi sub_pc_type=lu pc_bjacobi_blocks=12", False),
        ("pc_type=redundant redundant_pc_type=ilu", False),
        ("pc_type=bjacobi", False),
        ("pc_type=icc", False),
        ("", False),
        ("pc_type=lu ksp_rtol=1e-5", False),
    ],
)
def test_the_default_tolerance_is_tighter_in_place_of_a_direct_solver(options, is_direct, capsys):
    ksp = ksp_for(petsc(L), rtol=None, **JACOBI, **dict(pair.split("=") for pair in options.split()))
    least, most = (0, 1e-14) if is_direct else (1e-6, 1e-5)
    for _ in range(2):
        assert least <= residual(ksp) <= most
        ksp.setFromOptions()
    assert ksp.getTolerances()[0] == 1e-5 and not capsys.readouterr().err


def test_a_direct_solver_that_is_set_by_calls():
    ksp = ksp_for(petsc(L), rtol=None, **JACOBI)
    ksp.getPC().setType("ksp")
    ksp.getPC().getKSP().getPC().setType("lu")
    assert residual(ksp) <= 1e-14
    for kind, least, most in ("jacobi", 1e-6, 1e-5), ("cholesky", 0, 1e-14):
        ksp.getPC().setType(kind)
        assert least <= residual(ksp) <= most
    ksp.setTolerances(rtol=1e-3)
    assert 1e-4 < residual(ksp) <= 1e-3


def test_a_program_that_has_already_solved_with_its_direct_solver():
    ksp = ksp_for(petsc(L), rtol=None, ksp_type="preonly", pc_type="redundant", **JACOBI)
    exact = solved(ksp, B)
    ksp.setType("python")
    ksp.setPythonType("parcg.petsc.KSP")
    assert_close(solved(ksp, B), exact, 1e-13)
    ksp.setType("preonly")
    assert_close(solved(ksp, B), exact, 1e-14)


@pytest.mark.parametrize("rtol", [1e-10, None])
def test_rounding_that_keeps_the_tolerance_out_of_reach_is_no_failure(rtol, capsys):
    A = sp.csr_array(tridiagonal(400) @ tridiagonal(400))
    b = np.sin(np.linspace(0, 3, 400))
    lu_residual = np.linalg.norm(b - A @ direct(A, b)) / np.linalg.norm(b)
    assert 1e-10 < residual(ksp_for(petsc(A), rtol=rtol, pc_type="lu"), A, b) < 10 * lu_residual
    assert not capsys.readouterr().err


def test_an_iteration_limit_between_the_two_tolerances_is_reported(capsys):
    ksp = ksp_for(petsc(L), rtol=None, pc_type="lu", ksp_max_it=36, **JACOBI)
    assert 1e-10 < residual(ksp) < 1e-5
    assert ("met rtol, but not the accuracy of a direct solver" in capsys.readouterr().err) == (RANK == 0)
    ksp.setTolerances(max_it=5)
    solved(ksp, B)
    assert ksp.getConvergedReason() == CODES.DIVERGED_MAX_IT


@pytest.mark.parametrize("option", ["ksp_min_it", "ksp_check_norm_iteration"])
@pytest.mark.parametrize("has_guess", [False, True])
def test_the_least_number_of_iterations(option, has_guess):
    if option == "ksp_min_it" and PETSc.Sys.getVersion() < (3, 20):
        pytest.skip("this PETSc has no min_it")
    outcomes = []
    for options in (JACOBI, PETSCS_CG):
        ksp = ksp_for(petsc(L), rtol=0.1, ksp_initial_guess_nonzero=has_guess, **{option: 25}, **options)
        x = solved(ksp, B, x0=0.999 * direct(L, B))
        outcomes.append((ksp.getIterationNumber(), ksp.getConvergedReason(), x))
    ours, theirs = outcomes
    assert ours[:2] == theirs[:2] and ours[0] >= 25
    assert_close(ours[2], theirs[2], 1e-9)


def test_the_smaller_of_b_and_the_first_residual_as_the_reference():
    ksp = ksp_for(petsc(L), rtol=1e-6, ksp_converged_use_min_initial_residual_norm=True, **JACOBI)
    ksp.setInitialGuessNonzero(True)
    for share in (1e-5, 1e5):
        x = solved(ksp, B, x0=(1 - share) * direct(L, B))
        assert 0.1 < np.linalg.norm(B - L @ x) / (1e-6 * min(share, 1) * np.linalg.norm(B)) <= 1


def test_the_iteration_limit_can_count_as_convergence(capsys):
    ksp = ksp_for(petsc(L), ksp_max_it=3, ksp_converged_maxits=True, **JACOBI)
    solved(ksp, B)
    assert (ksp.getConvergedReason(), ksp.getIterationNumber()) == (CODES.CONVERGED_ITS, 3)
    assert not capsys.readouterr().err


def test_a_small_field_is_solved_at_petscs_default_tolerance():
    A, fields = sp.block_diag([sp.eye_array(3600) + 0.01 * laplacian(60, 60), laplacian(7, 7)]), [3600, 49]
    right = np.repeat([1e7, 1.0], fields)
    assert_close(solved(ksp_for(petsc(A), rtol=None), A @ right) / right, np.ones(3649), 1e-3)


def set_from_c(ksp, test):
    """As a library does: petsc4py knows nothing of the test. The caller keeps the returned function alive."""
    integer, reason = as_ctypes_type(PETSc.IntType), ctypes.POINTER(ctypes.c_int)

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, integer, ctypes.c_double, reason, ctypes.c_void_p)
    def function(handle, iteration, norm, reason, context):
        reason[0] = test(ksp, iteration, norm)
        return 0

    assert call("KSPSetConvergenceTest", ksp.handle, function, None, None)
    return function


@pytest.mark.parametrize("install", [PETSc.KSP.setConvergenceTest, set_from_c], ids=["python", "c"])
@pytest.mark.parametrize(
    "verdict",
    [
        lambda iteration, norm: CODES.CONVERGED_ATOL * (norm < 1e-9),
        lambda iteration, norm: CODES.CONVERGED_RTOL * (norm < 1),
        lambda iteration, norm: CODES.CONVERGED_ITS,
        lambda iteration, norm: CODES.DIVERGED_DTOL * (iteration == 4),
        lambda iteration, norm: 0,
    ],
    ids=["tighter", "looser", "at once", "diverged", "never"],
)
def test_a_custom_test_sees_and_decides_what_it_does_under_petscs_cg(verdict, install):
    outcomes = []
    for options in (JACOBI, PETSCS_CG):
        ksp, calls = ksp_for(petsc(L), rtol=1e-3, ksp_max_it=50, **options), []

        def test(ksp, iteration, norm, calls=calls):
            calls.append((iteration, norm, ksp.getSolution().norm()))
            return verdict(iteration, norm)

        _function = install(ksp, test)
        x = solved(ksp, B)
        outcomes.append(((ksp.getConvergedReason(), ksp.getIterationNumber()), np.array(calls), x))
        ksp.destroy()
    ours, theirs = outcomes
    assert ours[0] == theirs[0]
    assert ours[1] == pytest.approx(theirs[1], rel=1e-4, abs=1e-11)
    assert ours[2] == pytest.approx(theirs[2], abs=1e-10)


def relative_to_start(tolerance):
    first = {}

    def test(ksp, iteration, norm):
        if iteration == 0:
            first["norm"] = norm
        return CODES.CONVERGED_RTOL * (norm <= tolerance * first["norm"])

    return test


@pytest.mark.parametrize("method", ["auto", "gmres", "minres"])
@pytest.mark.parametrize("tolerance", [1e-5, 1e-13])
def test_a_slow_transient_advances_under_a_test_relative_to_the_start(method, tolerance):
    """The second tolerance is below rounding, and only a recursive residual meets it."""
    A = sp.eye_array(144) + 0.1 * neumann(12, 12)
    start = 300 + 1e-3 * B
    ksp = ksp_for(petsc(A), rtol=1e-5, parcg_method=method)
    ksp.setInitialGuessNonzero(True)
    ksp.setConvergenceTest(relative_to_start(tolerance))
    assert_close(solved(ksp, start, x0=start) - start, direct(A, start) - start, 1e-4)
    assert ksp.getConvergedReason() == CODES.CONVERGED_RTOL
    ksp.setConvergenceTest(None)
    assert_close(solved(ksp, start, x0=start) - start, direct(A, start) - start, 1e-2)


def test_penalty_rows_do_not_deceive_a_custom_test():
    edge = 1e12 * (L.sum(axis=1) > 0)
    ksp = ksp_for(petsc(L + sp.diags_array(edge)), **JACOBI)
    ksp.setConvergenceTest(relative_to_start(1e-8))
    assert_close(solved(ksp, edge), np.ones(144), 1e-5)
    assert ksp.getConvergedReason() == CODES.CONVERGED_RTOL


def test_a_custom_test_with_a_null_space():
    A = neumann(12, 12)
    mat = petsc(A)
    mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    ksp = ksp_for(mat)
    ksp.setConvergenceTest(relative_to_start(1e-10))
    assert_close(solved(ksp, A @ B), B - B.mean(), 1e-8)


def test_a_custom_test_that_is_never_met_ends_when_the_residual_stagnates(capsys):
    ksp = ksp_for(shell(petsc(L)))
    ksp.setConvergenceTest(lambda *_: 0)
    assert_close(solved(ksp, B), direct(L, B), 1e-12)
    assert ksp.getConvergedReason() == CODES.DIVERGED_BREAKDOWN and ksp.getIterationNumber() < 1000
    assert ("convergence test was never met" in capsys.readouterr().err) == (RANK == 0)


@pytest.mark.parametrize("last", [0, 3])
def test_a_custom_test_that_fails_on_one_rank_as_the_others_stop(last):
    ksp = ksp_for(petsc(L))
    ksp.setConvergenceTest(lambda ksp, iteration, norm: iteration == last and bool(1 / (not LAST)))
    with pytest.raises((PETSc.Error, ZeroDivisionError, RuntimeError)):
        solved(ksp, B)


def test_petscs_test_that_skips():
    ours, theirs = (
        ksp_for(petsc(L), rtol=0.5, ksp_convergence_test="skip", ksp_max_it=9, **options)
        for options in (JACOBI, PETSCS_CG)
    )
    assert_close(solved(ours, B), solved(theirs, B), 1e-10)
    assert (ours.getConvergedReason(), ours.getIterationNumber()) == (CODES.CONVERGED_ITS, 9)


def test_inside_a_trust_region_method():
    K, J, snes = petsc(L), petsc(L), PETSc.SNES().create()
    x, rhs = K.createVecs()
    rhs.array[:] = B[slice(*rhs.getOwnershipRange())]

    def function(snes, x, f):
        K.mult(x, f)
        f.array[:] += x.array_r**3

    def jacobian(snes, x, J, P):
        K.copy(J, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        J.setDiagonal(3 * x * x, PETSc.InsertMode.ADD_VALUES)

    snes.setType("newtontr")
    snes.setFunction(function, rhs.duplicate())
    snes.setJacobian(jacobian, J)
    snes.setKSP(ksp_for(J))
    snes.solve(rhs, x)
    u = whole(x.array)
    assert snes.getConvergedReason() > 0
    assert_close(L @ u + u**3, B, 1e-6)


def test_fipy_advances_a_slow_transient(monkeypatch):
    if SIZE > 1:
        pytest.skip("FiPy splits a grid as it likes")
    monkeypatch.setenv("FIPY_SOLVERS", "petsc")
    fipy = pytest.importorskip("fipy")

    def change():
        mesh = fipy.Grid2D(nx=12, ny=12)
        start = 300 + 0.01 * np.cos(np.pi * mesh.x.value / 12)
        field = fipy.CellVariable(mesh=mesh, value=start.copy())
        solver = fipy.LinearCGSolver(criterion="initial")
        (fipy.TransientTerm() == fipy.DiffusionTerm(1.0)).solve(field, dt=0.1, solver=solver)
        return field.value - start, solver.convergence.ksp_solver

    expected, _ = change()
    PETSc.Options().insertString("-ksp_type python -ksp_python_type parcg.petsc.KSP")
    actual, kind = change()
    assert kind == "python"
    assert_close(actual, expected, 1e-4)


def test_each_kind_of_failure_is_reported_once(capsys):
    inner = {"ksp_ksp_type": "python", "ksp_ksp_python_type": "parcg.petsc.KSP", "ksp_ksp_max_it": 2}
    outer = ksp_for(petsc(L), ksp_type="fgmres", pc_type="ksp", **inner)
    assert_close(solved(outer, B), direct(L, B), 1e-8)
    assert outer.getIterationNumber() > 3
    assert capsys.readouterr().err.count("the solve failed") == (RANK == 0)

    first = ksp_for(petsc(L), ksp_max_it=2)
    for b, is_new in (B, True), (B, False), (np.nan * B, True), (np.nan * B, False), (B, False):
        ksp = PETSc.KSP().create()  # a new one for each solve, as in FiPy
        ksp.setOptionsPrefix(first.getOptionsPrefix())
        ksp.setOperators(petsc(L))
        ksp.setFromOptions()
        solved(ksp, b)
        assert ksp.getConvergedReason() < 0
        assert capsys.readouterr().err.count("the solve failed") == (is_new and RANK == 0)


def manuals_options(start):
    return re.search(f'PETSC_OPTIONS="({start}[^"]*)"', (ROOT / "docs/migrating.md").read_text())[1]


def test_the_manuals_recipe():
    PETSc.Options().insertString(manuals_options("-ksp_type"))
    ksp = PETSc.KSP().create()
    ksp.setOperators(petsc(L))
    ksp.setFromOptions()
    assert ksp.getType() == "python" and residual(ksp) <= 1e-10


def eigenvalues(A, options):
    SLEPc = pytest.importorskip("slepc4py.SLEPc")
    PETSc.Options().insertString(options)
    eps = SLEPc.EPS().create()
    eps.setOperators(A)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setDimensions(3)
    eps.setFromOptions()
    eps.solve()
    return np.sort([eps.getEigenvalue(k).real for k in range(3)])


def test_slepcs_lobpcg_with_its_few_inner_iterations(capsys):
    A = laplacian(20, 17)
    ours = "-st_ksp_type python -st_ksp_python_type parcg.petsc.KSP -st_parcg_preconditioner jacobi"
    found = eigenvalues(petsc(A), f"-eps_type lobpcg -eps_smallest_real {ours}")
    assert_close(found, np.linalg.eigvalsh(A.toarray())[:3], 1e-7)
    assert capsys.readouterr().err.count("the solve failed") == (RANK == 0)


def test_shift_and_invert_needs_the_ksp_and_not_the_pc_alone():
    A = laplacian(20, 17)
    exact = np.linalg.eigvalsh(A.toarray())
    with_pc = (
        "-st_type sinvert -st_pc_type python -st_pc_python_type parcg.petsc.PC -st_parcg_preconditioner ic"
    )
    assert abs(eigenvalues(petsc(A), f"-eps_target 0 {with_pc}") - exact[:3]).min() > 1e-2
    for name in ("st_pc_type", "st_pc_python_type", "st_parcg_preconditioner"):
        PETSc.Options().delValue(name)
    found = eigenvalues(petsc(A), f"-eps_target 0.5 {manuals_options('-st_type')}")
    assert_close(found, np.sort(exact[np.argsort(abs(exact - 0.5))[:3]]), 1e-8)
