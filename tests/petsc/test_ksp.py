"""`-ksp_type python -ksp_python_type parcg.petsc.KSP`, from programs that use only petsc4py's interface."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    COMM,
    LAST,
    RANK,
    assert_close,
    laplacian,
    mine,
    neumann,
    pseudoinverse,
    random_sparse,
    whole,
    whole_matrix,
)
from ksp_helpers import CODES, ksp_for, petsc, shell, solved

import parcg
from parcg.petsc.library import PETSc


def viewed(ksp, folder):
    viewer = PETSc.Viewer().createASCII(str(folder / "view"))
    ksp.view(viewer)
    viewer.destroy()
    COMM.Barrier()
    text = (folder / "view").read_text()
    COMM.Barrier()
    return text


@pytest.fixture
def system():
    A = laplacian(15, 14) + sp.diags_array(np.linspace(0, 0.2, 210))
    b = np.random.default_rng(0).standard_normal(210)
    return A, b, np.linalg.solve(A.toarray(), b)


def test_it_reports_as_petscs_own_cg_does(system):
    A, b, _ = system
    ours = ksp_for(petsc(A), parcg_preconditioner="jacobi")
    theirs = ksp_for(petsc(A), ksp_type="cg", pc_type="jacobi", ksp_norm_type="unpreconditioned")
    seen = {}
    for ksp in (ours, theirs):
        calls = seen[ksp.getType()] = []

        def monitor(ksp, iteration, norm, calls=calls):
            calls.append((iteration, ksp.getIterationNumber(), norm, ksp.getSolution().norm()))

        ksp.setMonitor(monitor)
        ksp.setConvergenceHistory()
        ksp.setTolerances(rtol=1e-6)
        x = solved(ksp, b)
        assert ksp.getResidualNorm() == pytest.approx(np.linalg.norm(b - A @ x), rel=1e-6)
    assert ours.getConvergedReason() == theirs.getConvergedReason() == CODES.CONVERGED_RTOL
    assert ours.getIterationNumber() == theirs.getIterationNumber()
    assert np.array(seen["python"]) == pytest.approx(np.array(seen["cg"]), rel=1e-6)
    assert ours.getConvergenceHistory() == pytest.approx(theirs.getConvergenceHistory(), rel=1e-6)


def test_tolerances_and_the_initial_guess(system):
    A, b, exact = system
    ksp = ksp_for(petsc(A))
    assert_close(solved(ksp, b, x0=exact), exact, 1e-8)
    assert ksp.getIterationNumber() > 5  # the guess counts only if it is declared
    ksp.setTolerances(atol=1e-2)
    assert 1e-4 < np.linalg.norm(b - A @ solved(ksp, b)) <= 1e-2
    assert ksp.getConvergedReason() == CODES.CONVERGED_ATOL
    ksp.setTolerances(atol=0, max_it=3)
    assert np.linalg.norm(b - A @ solved(ksp, b)) == pytest.approx(ksp.getResidualNorm())
    assert (ksp.getIterationNumber(), ksp.getConvergedReason()) == (3, CODES.DIVERGED_MAX_IT)
    ksp.setInitialGuessNonzero(True)
    assert np.array_equal(solved(ksp, b, x0=exact), exact)
    assert (ksp.getIterationNumber(), ksp.getConvergedReason()) == (0, CODES.CONVERGED_RTOL)


def test_failures_have_their_matching_reasons(system, capsys):
    A, b, _ = system
    for matrix, rhs, options, code in [
        (
            A - sp.eye_array(210),
            b,
            {"parcg_method": "cg", "parcg_preconditioner": "none"},
            CODES.DIVERGED_INDEFINITE_MAT,
        ),
        (neumann(15, 14), b + 1, {}, CODES.DIVERGED_BREAKDOWN),
        (A, b, {"parcg_method": "richardson", "parcg_preconditioner": "none"}, CODES.DIVERGED_DTOL),
        (A, np.append(b[1:], np.nan), {}, CODES.DIVERGED_NANORINF),
    ]:
        ksp = ksp_for(petsc(matrix), **options)
        solved(ksp, rhs)
        assert ksp.getConvergedReason() == code and ksp.getIterationNumber() < 500
        said = capsys.readouterr().err.splitlines()
        assert len(said) == (RANK == 0) and all(line.startswith("parcg: the solve failed") for line in said)
        assert (
            all("use -parcg_method minres" in line for line in said) or code != CODES.DIVERGED_INDEFINITE_MAT
        )
    with pytest.raises(PETSc.Error):
        solved(ksp_for(petsc(A), ksp_max_it=2, ksp_error_if_not_converged=True), b)


def test_options_under_the_prefix_and_no_pc_of_petscs(system, mpi_tmp_path):
    A, b, exact = system
    ksp = ksp_for(petsc(A), parcg_method="flexible-cg", parcg_preconditioner="ic:levels=2", pc_type="lu")
    assert_close(solved(ksp, b), exact, 1e-8)
    assert "flexible-cg, preconditioner ic(levels=2)" in viewed(ksp, mpi_tmp_path)
    assert ksp.getPC().getType() == "none"
    with pytest.raises((PETSc.Error, parcg.InputError)):
        solved(ksp_for(petsc(A), parcg_method="qmr"), b)


def test_the_set_up_is_redone_only_for_a_change(system, monkeypatch):
    A, b, exact = system
    builds, build = [], parcg.preconditioners.ic._ByLevels.__init__
    monkeypatch.setattr(
        parcg.preconditioners.ic._ByLevels, "__init__", lambda *all: builds.append(1) or build(*all)
    )
    ksp = ksp_for(mat := petsc(A), parcg_preconditioner="ic")  # "auto" keeps it through a small change
    solved(ksp, b)
    ksp.setTolerances(rtol=1e-11)
    ksp.setOperators(mat)
    ksp.setFromOptions()
    assert_close(solved(ksp, 2 * b), 2 * exact, 1e-8)
    assert len(builds) == 1
    mat.scale(2)
    assert_close(solved(ksp, b), exact / 2, 1e-8)
    if LAST:
        mat.setValue(209, 209, 1.0, addv=True)
    mat.assemble()
    assert_close(solved(ksp, b), np.linalg.solve(2 * A.toarray() + np.diag(np.arange(210) == 209), b), 1e-8)
    ksp.setOperators(petsc(4 * A))
    assert_close(solved(ksp, b), exact / 4, 1e-8)
    assert len(builds) == 4


def test_a_null_space_that_is_set_later():
    A, b = neumann(9, 8), np.random.default_rng(1).standard_normal(72)
    ksp = ksp_for(mat := petsc(A))
    solved(ksp, b)
    assert ksp.getConvergedReason() < 0
    mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    assert_close(solved(ksp, b), pseudoinverse(A) @ b, 1e-8)
    assert ksp.getConvergedReason() == CODES.CONVERGED_RTOL


def test_the_block_size_and_the_near_null_space_reach_multigrid(mpi_tmp_path):
    A = parcg.gallery.elasticity3d(9)
    b = np.random.default_rng(2).standard_normal(A.shape[0])
    direct = parcg.solve(A, mine(b, A.rows), preconditioner="amg", rtol=1e-10)
    ksp = ksp_for(A.to_petsc(), parcg_preconditioner="amg")
    assert_close(solved(ksp, b), whole(direct.x), 1e-8)
    assert ksp.getIterationNumber() == direct.iterations
    assert direct.hierarchy.splitlines()[2].strip() in viewed(ksp, mpi_tmp_path)


def test_unsymmetric_transposed_and_rectangular_systems():
    A, rng = whole_matrix(parcg.gallery.convection2d(8)), np.random.default_rng(3)
    ksp, b = ksp_for(petsc(A)), rng.standard_normal(64)
    assert_close(solved(ksp, b), np.linalg.solve(A.toarray(), b), 1e-8)
    assert_close(solved(ksp, b, transposed=True), np.linalg.solve(A.toarray().T, b), 1e-8)
    tall = random_sparse(rng, 64, 9, density=0.5)
    ksp = ksp_for(petsc(tall))
    assert_close(solved(ksp, b), np.linalg.lstsq(tall.toarray(), b, rcond=None)[0], 1e-8)
    assert ksp.getConvergedReason() == 1


def test_a_shell_matrix_alone_and_with_a_matrix_for_the_preconditioner(system):
    A, b, exact = system
    mat = petsc(A)

    class Shell:
        def mult(self, _, x, y):
            mat.mult(x, y)

    shell = PETSc.Mat().createPython(mat.getSizes(), Shell())
    shell.setUp()
    alone, helped, assembled = ksp_for(shell), ksp_for(shell, mat), ksp_for(mat)
    for ksp in (alone, helped, assembled):
        assert_close(solved(ksp, b), exact, 1e-8)
    assert alone.getIterationNumber() > helped.getIterationNumber() == assembled.getIterationNumber()


@pytest.mark.parametrize("kind", ["baij", "dense", "nest"])
def test_other_types_of_matrix(system, kind):
    A, b, exact = system
    mat = PETSc.Mat().createNest([[petsc(A)]]) if kind == "nest" else petsc(A).convert(kind)
    assert_close(solved(ksp_for(mat), b), exact, 1e-8)


def test_a_monitor_that_fails_on_one_rank_fails_on_all(system):
    A, b, _ = system
    ksp = ksp_for(petsc(A))
    ksp.setMonitor(lambda ksp, iteration, norm: 1 / (not LAST or iteration != 3))
    with pytest.raises((PETSc.Error, ZeroDivisionError, RuntimeError)):
        solved(ksp, b)


def test_on_a_part_of_the_ranks():
    comm, A = COMM.Split(RANK % 2), laplacian(6, 5 + RANK % 2)
    mat = parcg.Matrix.from_global(A, comm=comm).to_petsc()
    (x, b), ksp = mat.createVecs(), ksp_for(mat)
    x.set(1.0)
    mat.mult(x, b)
    ksp.solve(b, x)
    assert ksp.getIterationNumber() > 0 and abs(x.array - 1).max() < 1e-8


def test_inside_newtons_method(system):
    A, b, _ = system
    K, J, snes = petsc(A), petsc(A), PETSc.SNES().create()
    x, rhs = K.createVecs()
    rhs.array[:] = b[slice(*rhs.getOwnershipRange())]

    def function(snes, x, f):
        K.mult(x, f)
        f.array[:] += x.array_r**3

    def jacobian(snes, x, J, P):
        K.copy(J, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        J.setDiagonal(3 * x * x, PETSc.InsertMode.ADD_VALUES)

    snes.setFunction(function, rhs.duplicate())
    snes.setJacobian(jacobian, J)
    snes.setKSP(ksp_for(J))
    snes.setUseEW(True)  # a new rtol at each step
    snes.solve(rhs, x)
    u = whole(x.array)
    assert snes.getConvergedReason() > 0 and snes.getLinearSolveIterations() > 0
    assert_close(A @ u + u**3, b, 1e-7)


@pytest.mark.parametrize("kind", ["indefinite", "unsymmetric", "shell", "shell with a second operator"])
def test_the_method_suits_the_operator(kind, system, capsys):
    A, b, _ = system
    A = (
        A - 0.3 * sp.eye_array(210)
        if kind == "indefinite"
        else A + 0.5 * (sp.eye_array(210) - sp.eye_array(210, k=-1))
    )
    mat = petsc(A)
    ksp = ksp_for(
        *{"shell": [shell(mat)], "shell with a second operator": [shell(mat), mat]}.get(kind, [mat])
    )
    assert_close(solved(ksp, b), np.linalg.solve(A.toarray(), b), 1e-7)
    assert ksp.getConvergedReason() > 0 and not capsys.readouterr().err


@pytest.mark.skipif(np.dtype(PETSc.ScalarType).kind != "c", reason="needs a complex build of PETSc")
@pytest.mark.parametrize("role", ["ksp", "ksp of a shell", "pc"])
@pytest.mark.parametrize("kind", ["hermitian", "symmetric"])
def test_complex_entries(kind, role, system):
    A, b, _ = system
    upper = 0.05j * sp.eye_array(210, k=1)
    A = A + upper + (upper.T if kind == "symmetric" else -upper.T)
    b = b + 1j * b[::-1]
    as_pc = {"ksp_type": "gmres", "pc_type": "python", "pc_python_type": "parcg.petsc.PC"}
    ksp = ksp_for(shell(petsc(A)) if "shell" in role else petsc(A), **(as_pc if role == "pc" else {}))
    assert_close(solved(ksp, b), np.linalg.solve(A.toarray(), b), 1e-7)
    assert_close(solved(ksp, b, transposed=True), np.linalg.solve(A.toarray().T, b), 1e-7)
