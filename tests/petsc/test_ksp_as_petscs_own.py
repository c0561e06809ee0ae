"""Where PETSc's own solvers give a right answer, so does the KSP."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_close, laplacian, neumann, pseudoinverse, whole
from ksp_helpers import CODES, direct, ksp_for, nest, petsc, shell, solved

from parcg.petsc.library import PETSc

L = laplacian(12, 12)
B = np.random.default_rng(0).standard_normal(144)
UNSYMMETRIC = sp.csr_array(L + sp.diags_array([-0.8, 0.8], offsets=[-1, 1], shape=L.shape))
EDGE = 1.0 * (L.sum(axis=1) > 0)
INSIDE = sp.diags_array(1 - EDGE)


def constant():
    return PETSc.NullSpace().create(constant=True)


def space_of(mat, v):
    vector = mat.createVecLeft()
    vector.array[:] = v[slice(*vector.getOwnershipRange())] / np.linalg.norm(v)
    return PETSc.NullSpace().create(vectors=[vector])


@pytest.mark.parametrize("kind", ["entries", "shell and entries"])
@pytest.mark.parametrize(("inside", "penalty"), [(1e-5, 0), (1e-12, 0), (1, 1e10), (1, 1e30)])
def test_heavy_boundary_rows_at_the_default_tolerance(inside, penalty, kind):
    if penalty:
        A, b = L + sp.diags_array(penalty * EDGE), penalty * EDGE
    else:
        A, b = inside * INSIDE @ L @ INSIDE + sp.diags_array(EDGE), EDGE - inside * INSIDE @ L @ EDGE
    mat = petsc(A)
    ours = ksp_for(*([mat] if kind == "entries" else [shell(mat), mat]), ksp_rtol=1e-5)
    error = abs(solved(ours, b) - 1).max()
    assert ours.getConvergedReason() > 0
    assert error <= max(1e-4, abs(solved(ksp_for(mat, ksp_type="cg", ksp_rtol=1e-5), b) - 1).max())


@pytest.mark.parametrize("method", ["bicg", "richardson"])
@pytest.mark.parametrize("size", [1e7, 2e11, 1e15])
def test_unit_rows_beside_large_coefficients(size, method):
    A = size * INSIDE @ L + sp.diags_array(EDGE)
    ksp = ksp_for(petsc(A), parcg_method=method, ksp_rtol=1e-8)
    assert_close(solved(ksp, EDGE), np.ones(144), 1e-5)
    assert ksp.getConvergedReason() > 0
    ksp = ksp_for(petsc(A), parcg_method=method, ksp_rtol=1e-8, ksp_max_it=1)  # the other may have moved on
    solved(ksp, EDGE)
    assert ksp.getConvergedReason() == CODES.DIVERGED_MAX_IT


@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
def test_a_large_contrast(rtol):
    stiff = np.arange(18) // 3 % 2
    k, edges = np.where(np.outer(stiff, stiff), 1e10, 1.0).ravel(), sp.triu(laplacian(18, 18), 1).tocoo()
    G = sp.coo_array((2 / (1 / k[edges.row] + 1 / k[edges.col]), (edges.row, edges.col)), shape=edges.shape)
    A = sp.diags_array((G + G.T).sum(axis=1) + (np.arange(324) < 18)) - G - G.T
    ksp = ksp_for(petsc(A), ksp_rtol=rtol, ksp_divtol=10)
    ksp.setConvergenceHistory()
    assert_close(solved(ksp, np.ones(324)), direct(A, np.ones(324)), 1e-3)
    assert ksp.getConvergedReason() == CODES.CONVERGED_RTOL
    assert ksp.getConvergenceHistory().max() > 10 * 18


def test_a_failure_that_ends_beyond_divtol():
    A, b = sp.diags_array([1.0, 1.0, 1.0]) + sp.coo_array(([1e6], ([1], [0])), shape=(3, 3)), np.eye(3)[0]
    ksp = ksp_for(petsc(A), parcg_preconditioner="none", ksp_max_it=1)
    assert np.linalg.norm(b - A @ solved(ksp, b)) > 1e4
    assert ksp.getConvergedReason() == CODES.DIVERGED_DTOL


@pytest.mark.parametrize("rtol", [1e-5, 1e-10])
def test_newtons_method_with_products_by_finite_differences(rtol):
    K, answers, counts = petsc(L), [], []

    def bratu(snes, u, f):
        K.mult(u, f)
        f.array[:] -= 6 * np.exp(u.array_r) / 13**2

    for options in ({}, {"ksp_type": "cg"}):
        snes, (u, f) = PETSc.SNES().create(), K.createVecs()
        snes.setFunction(bratu, f)
        snes.setKSP(ksp_for(K, ksp_rtol=rtol, pc_type="none", **options))
        snes.setUseMF(True)
        snes.solve(None, u)
        assert snes.getKSP().getOperators()[0].getType() == "mffd" and snes.getConvergedReason() > 0
        answers.append(whole(u.array))
        counts.append(snes.getLinearSolveIterations())
    assert_close(*answers, 1e-7)
    assert counts[0] <= 1.3 * counts[1]


@pytest.mark.parametrize(("noise", "converges"), [(1e-7, True), (3e-2, False)])
def test_noisy_products_excuse_only_a_small_residual(noise, converges):
    mat, rng = petsc(L), np.random.default_rng(1)

    class Noisy:
        def mult(self, _, x, y):
            mat.mult(x, y)
            y.array[:] += noise * x.norm() / 12 * rng.standard_normal(y.getLocalSize())

    noisy = PETSc.Mat().createPython(mat.getSizes(), Noisy())
    noisy.setUp()
    ksp = ksp_for(noisy, ksp_max_it=300)
    x = solved(ksp, np.ones(144))
    assert (ksp.getConvergedReason() > 0) == converges
    if converges:
        assert_close(x, direct(L, np.ones(144)), 1e-5)


def half_stored(block_size=1):
    mat = petsc(L, block_size=block_size)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return mat.convert("sbaij")


def transpose(mat):
    return PETSc.Mat().createTranspose(mat)


BLOCKS = {
    "baij": lambda: petsc(L, block_size=2).convert("baij"),
    "sbaij": half_stored,
    "sbaij by blocks": lambda: half_stored(2),
    "dense": lambda: petsc(L).convert("dense"),
    "is": lambda: petsc(L).convert("is"),
    "nest": lambda: nest([petsc(L)]),
    "transpose": lambda: transpose(petsc(L)),
    "shell": lambda: shell(petsc(L)),
    "transpose of a shell": lambda: transpose(shell(petsc(L))),
    "nest of a shell": lambda: nest([shell(petsc(L))]),
}


@pytest.mark.parametrize("kind", BLOCKS)
def test_a_mat_of_any_type_alone_and_in_a_nest(kind):
    block, options = BLOCKS[kind](), {} if "shell" in kind else {"parcg_preconditioner": "ic"}
    for transposed in (False, True):
        assert_close(solved(ksp_for(block, **options), B, transposed=transposed), direct(L, B), 1e-8)
    C = petsc(0.01 * sp.eye_array(144, k=1))
    mat = nest([block, C], [transpose(C), petsc(L)])
    x, b = (PETSc.Vec().createNest([C.createVecLeft(), C.createVecLeft()]) for _ in "xb")
    b.set(1.0)
    ksp_for(mat, **options).solve(b, x)
    coupling = 0.01 * sp.eye_array(144, k=1)
    exact = direct(sp.block_array([[L, coupling], [coupling.T, L]]), np.ones(288))
    assert_close(np.concatenate([whole(part.array) for part in x.getNestSubVecs()]), exact, 1e-8)


@pytest.mark.parametrize("A", [L, UNSYMMETRIC], ids=["symmetric", "unsymmetric"])
def test_an_unsymmetric_second_operator(A):
    for first in (petsc(A), shell(petsc(A))):
        assert_close(solved(ksp_for(first, petsc(UNSYMMETRIC)), B), direct(A, B), 1e-8)


@pytest.mark.parametrize("by_option", [True, False])
def test_the_norm_types_natural_and_none(by_option):
    def with_norm(norm, **options):
        ksp = ksp_for(petsc(L), **options, **({"ksp_norm_type": norm} if by_option else {}))
        if not by_option:
            ksp.setNormType(getattr(PETSc.KSP.NormType, norm.upper()))
        return ksp

    assert_close(solved(with_norm("natural"), B), direct(L, B), 1e-8)
    ours = with_norm("none", parcg_preconditioner="jacobi", ksp_max_it=9, ksp_rtol=0.5)
    theirs = with_norm("none", ksp_type="cg", pc_type="jacobi", ksp_max_it=9)
    assert_close(solved(ours, B), solved(theirs, B), 1e-10)
    assert (ours.getConvergedReason(), ours.getIterationNumber()) == (CODES.CONVERGED_ITS, 9)
    ours.setTolerances(max_it=10_000)
    assert_close(solved(ours, B), direct(L, B), 1e-12)
    assert ours.getConvergedReason() == CODES.CONVERGED_ITS


@pytest.mark.parametrize(
    ("inner", "options"),
    [
        ("fieldsplit_0", {"pc_type": "fieldsplit"}),
        ("fieldsplit_1", {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}),
        ("sub", {"pc_type": "bjacobi"}),
        ("mg_coarse", {"pc_type": "gamg"}),
        ("mg_levels", {"pc_type": "gamg"}),
    ],
)
def test_inside_petscs_preconditioners(inner, options):
    ours = {f"{inner}_ksp_type": "python", f"{inner}_ksp_python_type": "parcg.petsc.KSP"}
    mat = petsc(L, block_size=2 if "split" in inner else 1)
    ksp = ksp_for(mat, ksp_type="fgmres", **options, **ours)
    assert_close(solved(ksp, B), direct(L, B), 1e-8)
    mat.shift(1.0)
    assert_close(solved(ksp, B), direct(L + sp.eye_array(144), B), 1e-8)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_entry_that_is_not_finite(value):
    ksp = ksp_for(mat := petsc(L))
    for entry, code in (value, CODES.DIVERGED_NANORINF), (4.0, CODES.CONVERGED_RTOL):
        mat.setValue(143, 143, entry)
        mat.assemble()
        x = solved(ksp, B)
        assert ksp.getConvergedReason() == code
    assert_close(x, direct(L, B), 1e-8)


@pytest.mark.parametrize("kind", ["entries", "shell"])
def test_null_spaces_that_differ_left_and_right(kind):
    volumes = np.random.default_rng(2).uniform(1, 2, 144)
    A = sp.diags_array(1 / volumes) @ neumann(12, 12)
    inverse, mat = pseudoinverse(A), petsc(A)
    ksp = ksp_for(mat) if kind == "entries" else ksp_for(mat := shell(mat), parcg_method="bicg")
    mat.setNullSpace(constant())
    assert_close(solved(ksp, A @ B), B - B.mean(), 1e-7)
    assert ksp.getConvergedReason() == CODES.CONVERGED_RTOL
    ksp.setTolerances(rtol=1e-7)  # BiCG gets little further without the null space that x may lie in
    assert_close(A.T @ solved(ksp, B, transposed=True), B - B.mean(), 1e-6)
    ksp.setTolerances(rtol=1e-10)
    mat.setTransposeNullSpace(space_of(mat, volumes))
    for transposed in (False, True):
        assert_close(solved(ksp, B, transposed=transposed), (inverse.T if transposed else inverse) @ B, 1e-7)
        assert ksp.getConvergedReason() == CODES.CONVERGED_RTOL


def test_a_null_space_that_is_given_by_a_function():
    A, right = neumann(20, 20), np.random.default_rng(0).random(400)
    mat, space = petsc(A), PETSc.NullSpace().create()
    space.setFunction(lambda _, v: v.shift(-v.sum() / v.getSize()))
    mat.setNullSpace(space)
    ksp = ksp_for(mat)
    assert_close(solved(ksp, A @ right), right - right.mean(), 1e-7)
    assert ksp.getConvergedReason() > 0


def test_a_transpose_that_was_scaled_by_vectors():
    if PETSc.Sys.getVersion() < (3, 22):
        pytest.skip("this PETSc cannot scale a transpose")
    A, scale = laplacian(10, 10) + sp.eye_array(100, k=1) / 3, np.linspace(1, 2, 100)
    mat = PETSc.Mat().createTranspose(petsc(A))
    vector = mat.createVecLeft()
    vector.array[:] = scale[slice(*vector.getOwnershipRange())]
    mat.diagonalScale(vector, vector)
    scaled = sp.diags_array(scale) @ A.T @ sp.diags_array(scale)
    assert_close(solved(ksp_for(mat), np.ones(100)), direct(scaled, np.ones(100)), 1e-7)


@pytest.mark.parametrize("has_mesh", [False, True])
def test_the_pc_keeps_its_dm_after_a_solve(has_mesh):
    ksp = ksp_for(petsc(laplacian(10, 10)))
    mesh = PETSc.DMShell().create() if has_mesh else ksp.getDM()
    ksp.getPC().setDM(mesh)
    solved(ksp, np.ones(100))
    assert ksp.getPC().getDM() == mesh
