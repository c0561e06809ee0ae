"""Operators that change, set-ups that are kept, the user's PC, and what is left at the end."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import COMM, SIZE, assert_close, laplacian
from ksp_helpers import CODES, direct, ksp_for, nest, petsc, shell, solved
from mpi4py import MPI

import parcg
from parcg.petsc.library import PETSc

L, EYE = laplacian(12, 12), sp.eye_array(144)
B = np.random.default_rng(0).standard_normal(144)
X = direct(L, B)
SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


@pytest.fixture
def builds(monkeypatch):
    """One entry for each factorisation by IC."""
    calls, build = [], parcg.preconditioners.ic._ByLevels.__init__
    monkeypatch.setattr(
        parcg.preconditioners.ic._ByLevels, "__init__", lambda *all: calls.append(1) or build(*all)
    )
    return calls


def tripled_quietly(how):
    """A Mat, and a function that triples it without always raising its state."""
    mat = petsc(L)
    if how == "axpy":
        return mat, lambda: mat.axpy(2, petsc(L), SAME)
    if how == "block":
        return nest([mat]), lambda: mat.scale(3)
    if how == "dense":
        array = mat.convert("dense").getDenseArray()
        return mat, lambda: np.multiply(array, 3, out=array)
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, False)
    mat.scale(3)
    mat.storeValues()
    mat.scale(1 / 3)
    return mat, mat.retrieveValues


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("how", ["axpy", "block", "dense", "retrieve"])
def test_entries_that_change_while_the_state_does_not(how, transposed, builds):
    mat, triple = tripled_quietly(how)
    ksp = ksp_for(mat)
    for _ in range(2):
        assert_close(solved(ksp, B, transposed=transposed), X, 1e-8)
    iterations = ksp.getIterationNumber()
    triple()
    assert_close(solved(ksp, B, transposed=transposed), X / 3, 1e-8)
    assert len(builds) == 2 and ksp.getIterationNumber() == iterations


@pytest.mark.parametrize("reuse", [False, True])
def test_the_answer_is_judged_by_the_mat_as_it_is_at_the_end(reuse):
    mat, triple = tripled_quietly("axpy")
    ksp = ksp_for(mat, ksp_reuse_preconditioner=reuse)
    ksp.setMonitor(lambda ksp, iteration, norm: iteration == 2 and triple())
    assert_close(solved(ksp, B), X / 3, 1e-8)
    assert ksp.getConvergedReason() == CODES.CONVERGED_RTOL
    ksp.setMonitor(lambda *_: mat.scale(1.01))
    solved(ksp, B)
    assert ksp.getConvergedReason() == CODES.DIVERGED_BREAKDOWN


@pytest.mark.parametrize("how", ["option", "the PC", "the PC that was there before"])
def test_reusing_the_preconditioner(how, builds):
    ksp = ksp_for(mat := petsc(L), ksp_reuse_preconditioner=how == "option")
    before = ksp.getPC()
    solved(ksp, B)
    if how != "option":
        (ksp.getPC() if how == "the PC" else before).setReusePreconditioner(True)
    for k in (1, 2):
        mat.shift(0.1)
        assert_close(solved(ksp, B), direct(L + 0.1 * k * EYE, B), 1e-8)
    assert len(builds) == 1
    ksp.getPC().setReusePreconditioner(False)
    solved(ksp, B)
    assert len(builds) == 2


def test_reuse_gives_way_to_a_larger_pattern_and_to_lost_symmetry():
    ksp = ksp_for(petsc(L), ksp_reuse_preconditioner=True)
    for A in (L, L @ L + L, L + 0.3 * sp.eye_array(144, k=12), L):
        ksp.setOperators(petsc(A))
        assert_close(solved(ksp, B), direct(A, B), 1e-7)


@pytest.mark.parametrize("as_shell", [False, True])
def test_an_unchanged_second_operator_keeps_its_preconditioner(as_shell, builds):
    mat, (second, triple) = petsc(L), tripled_quietly("axpy")
    ksp = ksp_for(shell(mat) if as_shell else mat, second, parcg_preconditioner="ic")
    for k in (1, 2, 3):
        mat.shift(0.1)
        assert_close(solved(ksp, B), direct(L + 0.1 * k * EYE, B), 1e-8)
    assert len(builds) == 1
    triple()
    solved(ksp, B)
    assert len(builds) == 2
    ksp.getPC().setReusePreconditioner(True)
    second.scale(2)
    mat.shift(-0.3)
    assert_close(solved(ksp, B), X, 1e-8)
    assert len(builds) == 2


def jacobi_step(ksp, diagonal=4):
    assert ksp.getType() == "preonly"
    assert_close(solved(ksp, B), B / diagonal)


def test_a_pc_that_another_ksp_shares():
    other = ksp_for(petsc(L), ksp_type="preonly", pc_type="jacobi")
    ksp = ksp_for(petsc(L))
    for _ in range(2):
        ksp.setPC(other.getPC())
        assert_close(solved(ksp, B), X, 1e-8)
        jacobi_step(other)
    other.setOperators(petsc(2 * L))
    assert_close(solved(ksp, B), X / 2, 1e-8)
    ksp.setOperators(petsc(3 * L))
    assert_close(solved(ksp, B), X / 3, 1e-8)
    ksp.destroy()
    jacobi_step(other, 12)


def test_the_users_pc_is_never_set_up_and_comes_back():
    calls = []

    class Halving:
        def setUp(self, pc):
            calls.append(pc.getOperators()[0].handle)

        def apply(self, pc, r, z):
            r.copy(z)
            z.scale(0.5)

    ksp = ksp_for(petsc(L))
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Halving())
    for k in (1, 2, 3):
        ksp.setFromOptions()
        ksp.setOperators(mat := petsc(k * L))
        assert_close(solved(ksp, B), X / k, 1e-8)
    assert not calls
    ksp.setOperators(mat := petsc(L))
    ksp.setType("preonly")
    assert_close(solved(ksp, B), B / 2)
    assert calls == [mat.handle]
    ksp.getPC().setType("none")  # petsc4py 3.18 crashes at exit on a Python PC


@pytest.mark.parametrize("how", ["before", "before, and solved again", "after", "by options"])
def test_a_pc_type_that_is_set_around_a_switch_back(how):
    ksp = ksp_for(petsc(L), pc_type="sor")
    solved(ksp, B)
    if how == "by options":
        options = PETSc.Options(ksp.getOptionsPrefix())
        options["ksp_type"], options["pc_type"] = "preonly", "jacobi"
        ksp.setFromOptions()
    elif how == "after":
        ksp.setType("preonly")
        ksp.getPC().setType("jacobi")
    else:
        ksp.getPC().setType("jacobi")
        if "again" in how:
            assert_close(solved(ksp, B), X, 1e-8)
        ksp.setType("preonly")
    jacobi_step(ksp)


def test_the_norm_type_and_the_side_stay_the_users():
    for options in ({}, {"ksp_pc_side": "right"}):
        ours = ksp_for(petsc(L), pc_type="jacobi", **options)
        theirs = ksp_for(petsc(L), pc_type="jacobi", ksp_type="gmres", **options)
        solved(ours, B)
        assert ours.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
        ours.setType("gmres")
        assert np.array_equal(solved(ours, B), solved(theirs, B))
        assert (ours.getNormType(), ours.getPCSide()) == (theirs.getNormType(), theirs.getPCSide())


def test_a_reset_and_a_system_of_another_size():
    ksp = ksp_for(petsc(L), pc_type="jacobi")
    solved(ksp, B)
    ksp.reset()
    ksp.setOperators(petsc(small := laplacian(5, 5)))
    assert_close(solved(ksp, B[:25]), direct(small, B[:25]), 1e-8)
    assert ksp.getPC().getType() == "none"


@pytest.mark.parametrize("kind", ["nest", "transposed", "shell"])
def test_nothing_of_petscs_is_left_behind(kind):
    """PETSc frees its duplicate of a communicator when the last object on that is destroyed."""
    block = petsc(L, comm=COMM.Dup())
    mat = {"nest": lambda: nest([block]), "transposed": lambda: block, "shell": lambda: shell(block)}[kind]()
    freed = []
    key = MPI.Comm.Create_keyval(delete_fn=lambda *_: freed.append(True))
    block.getComm().tompi4py().Set_attr(key, None)
    x, b = mat.createVecs()
    b.set(1.0)
    for _ in range(3):
        ksp = ksp_for(mat)
        for _ in range(2):
            block.scale(2)
            (ksp.solveTranspose if kind == "transposed" else ksp.solve)(b, x)
        ksp.destroy()
    for made in (x, b, mat, block):
        assert not freed or not made
        made.destroy()
    assert freed


def test_options_that_are_read_again_go_to_the_users_pc_and_do_not_set_it_up():
    ksp = ksp_for(mat := shell(petsc(L)), pc_type="lu")  # whose set-up would fail
    users, options = ksp.getPC(), PETSc.Options(ksp.getOptionsPrefix())
    for kind in ("lu", "cholesky", "lu"):
        options["pc_type"] = kind
        ksp.setFromOptions()
        ksp.setOperators(mat)
        assert_close(solved(ksp, B), X, 1e-8)
        assert users.getType() == kind
    ksp.setFromOptions()
    options["ksp_type"], options["pc_type"] = "cg", "none"
    ksp.setFromOptions()
    assert ksp.getPC() == users and users.getType() == "none"


PROGRAM = """
from petsc4py import PETSc
A = PETSc.Mat().createAIJ((50, 50), nnz=1)
for i in range(50):
    A[i, i] = 2.0
A.assemble()
x, b = A.createVecs()
b.set(1)
for _ in range(2):  # the first is dropped, and the second lasts to the end
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.setFromOptions()
    ksp.solve(b, x)
snes = PETSc.SNES().create()
snes.setFromOptions()
snes.getKSP().setOperators(A)
snes.getKSP().solve(b, x)
print(ksp.getType(), snes.getKSP().getType(), round(x.sum().real, 6))
"""


@pytest.mark.skipif(SIZE > 1, reason="a rank of a launched job cannot start another")
def test_a_ksp_that_is_never_destroyed(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMI", "HYDRA_"))}
    environment["PETSC_OPTIONS"] = "-ksp_type python -ksp_python_type parcg.petsc.KSP"
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        env=environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert (done.returncode, done.stdout) == (0, "python python 25.0\n"), done.stderr


@pytest.mark.parametrize("role", ["ksp", "second operator", "pc"])
def test_new_values_in_the_same_pattern_are_not_copied_anew(role, monkeypatch):
    mat, as_pc = petsc(L), {"ksp_type": "cg", "pc_type": "python", "pc_python_type": "parcg.petsc.PC"}
    ksp = ksp_for(*[shell(mat)] * (role == "second operator"), mat, **as_pc if role == "pc" else {})
    for step in range(4):
        with monkeypatch.context() as patch:
            if step > 1:
                patch.setattr("parcg.petsc.mat_view.copy_of", None)
            assert_close(solved(ksp, B), direct(L + step * EYE, B), 1e-8)
        mat.shift(1.0)


def test_recycling_goes_on_after_new_values():
    mat = petsc(L)
    ksp, other = ksp_for(mat, parcg_recycle=4), np.cos(np.arange(144))
    solved(ksp, B)
    solved(ksp, other)
    iterations = ksp.getIterationNumber()
    mat.scale(2)
    assert_close(solved(ksp, B - other), direct(2 * L, B - other), 1e-8)
    assert ksp.getIterationNumber() <= 2 < iterations


@pytest.mark.parametrize("second_changes", [False, True])
def test_recycling_goes_on_with_a_second_operator(second_changes):
    mat, second = petsc(L), petsc(L)
    ksp = ksp_for(mat, parcg_recycle=4, parcg_preconditioner="direct")
    ksp.setOperators(mat, second)
    solved(ksp, B)
    mat.scale(2)
    assert_close(solved(ksp, B), direct(2 * L, B), 1e-8)
    assert ksp.getIterationNumber() == 0
    for each in (mat, second)[: 1 + second_changes]:
        each.shift(3.0)
    assert_close(
        solved(ksp, other := np.cos(np.arange(144))), direct(2 * L + 3 * sp.eye_array(144), other), 1e-8
    )
    second.scale(2)
    second.shift(-3.0 if second_changes else 3.0)
    solved(ksp, np.sin(np.arange(144) ** 2))
    assert ksp.getIterationNumber() == 1  # the second operator now equals the first


def test_a_warm_field_moves():
    mat, moved = petsc(L), []
    for options in ({}, {"ksp_converged_use_initial_residual_norm": 1}):
        ksp, (x, b) = ksp_for(mat, ksp_initial_guess_nonzero=1, **options), mat.createVecs()
        ksp.setTolerances(rtol=1e-5)
        x.set(300 + 1e-6)
        mat.mult(x, b)
        x.set(300)
        ksp.solve(b, x)
        assert ksp.getConvergedReason() > 0
        moved.append(x.min()[1] - 300)
    assert moved == [pytest.approx(1e-6, rel=3e-3), pytest.approx(1e-6, rel=1e-3)]
