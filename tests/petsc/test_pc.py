"""parcg's preconditioners under PETSc's own solvers."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import FOR_ONE_FIELD, assert_close, laplacian, mine, whole, whole_matrix
from ksp_helpers import direct, ksp_for, nest, petsc, shell, solved
from many_fields import waterflood

import parcg
from parcg import gallery
from parcg.petsc.library import PETSc

PC = {"pc_type": "python", "pc_python_type": "parcg.petsc.PC"}
CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
L, B = laplacian(25, 24), np.random.default_rng(0).standard_normal(600)


def under(prefix, options):
    return {prefix + name: value for name, value in options.items()}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", ["auto", "none", *FOR_ONE_FIELD])
def test_petscs_cg_takes_parcgs_steps(name, sign):
    ksp = ksp_for(mat := petsc(sign * L), **CG, **PC, parcg_preconditioner=name)
    assert_close(solved(ksp, B), direct(sign * L, B), 1e-8)
    A = parcg.Matrix.from_petsc(mat)
    own = parcg.solve(A, mine(B, A.rows), preconditioner="amg" if name == "auto" else name, rtol=1e-10)
    assert abs(ksp.getIterationNumber() - own.iterations) <= 1


@pytest.mark.parametrize(("method", "most"), [("cg", 3), ("gmres", 2)])
def test_the_fields_of_a_nest_give_a_diagonal_or_a_triangle(method, most):
    blocks = [[L, 0.3 * L], [0.3 * L, L]]
    mat = nest(*([petsc(each) for each in row] for row in blocks))
    ksp = ksp_for(mat, ksp_type=method, **PC, parcg_preconditioner="fields:parts=direct")
    x, b = mat.createVecs()
    right = np.cos(np.arange(*x.getOwnershipRange()))
    x.array[:] = right
    mat.mult(x, b)
    ksp.solve(b, x)
    assert_close(whole(x.array), whole(right), 1e-8)
    assert ksp.getIterationNumber() <= most


@pytest.mark.parametrize("keywords", [{}, {"ksp_type": "gmres", **PC}], ids=["KSP", "PC"])
def test_a_reservoir_with_a_block_size_gets_two_stages(keywords):
    A, fields = waterflood(100)
    right = np.cos(np.arange(len(fields))) * 1e6**fields
    ksp = ksp_for(petsc(A, block_size=2), **keywords)
    assert_close(solved(ksp, A @ right) / 1e6**fields, right / 1e6**fields, 1e-4)
    assert ksp.getIterationNumber() < 150


@pytest.mark.parametrize("name", ["ilu", "amg", "direct"])
@pytest.mark.parametrize("method", ["gmres", "bcgs"])
def test_an_unsymmetric_matrix_and_its_transpose(name, method):
    A = whole_matrix(gallery.convection2d((25, 24), peclet=20))
    ksp = ksp_for(petsc(A), ksp_type=method, **PC, parcg_preconditioner=name)
    for transposed in (False, True):
        assert_close(solved(ksp, B, transposed=transposed), direct(A.T if transposed else A, B), 1e-7)
        assert ksp.getIterationNumber() < {"ilu": 90, "amg": 20, "direct": 3}[name]


def test_it_follows_the_operator_and_takes_an_object():
    ksp = ksp_for(mat := petsc(L), ksp_type="preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(parcg.petsc.PC(parcg.preconditioners.Direct()))
    for k in range(3):
        assert_close(solved(ksp, B), direct(L + k * sp.eye_array(600), B), 1e-10)
        mat.shift(1)


def test_a_shell_needs_no_entries_for_a_polynomial():
    ksp = ksp_for(shell(petsc(L)), **CG, **PC, parcg_preconditioner="chebyshev")
    assert_close(solved(ksp, B), direct(L, B), 1e-8)
    assert ksp.getIterationNumber() < 40


def test_the_block_size_with_the_near_null_space_or_the_coordinates():
    given, counts = gallery.elasticity3d((5, 5, 20)), []
    A, b = whole_matrix(given), np.cos(np.arange(1500) ** 2)
    nodes = np.arange(given.rows.start // 3, given.rows.stop // 3)
    points = np.column_stack([nodes % 5, nodes // 5 % 5, nodes // 25])
    modes = given.near_nullspace
    # The last two lack the rotations, which multigrid would find by itself if it ignored them.
    for vectors, coordinates in (modes, None), (None, points), (modes[:, :3], None), (None, 0 * points):
        given.near_nullspace = vectors
        ksp = ksp_for(given.to_petsc(), **CG, **PC)
        if coordinates is not None:
            ksp.getPC().setCoordinates(coordinates)
            ksp.setFromOptions()  # which makes a new context
        assert_close(solved(ksp, b), direct(A, b), 1e-7)
        counts.append(ksp.getIterationNumber())
    assert counts[0] == counts[1] < min(counts[2:]) / 2


def test_in_a_field_split():
    coupling = 0.01 * sp.eye_array(600)
    mat = nest([petsc(L), petsc(coupling)], [petsc(coupling), petsc(2 * L)])
    ksp = ksp_for(
        mat,
        ksp_type="gmres",
        pc_type="fieldsplit",
        **under("fieldsplit_0_", PC),
        **under("fieldsplit_1_", PC),
    )
    ksp.getPC().setFieldSplitIS(*zip("01", mat.getNestISs()[0], strict=True))
    x, b = mat.createVecs()
    x.set(1)
    mat.mult(x, b)
    ksp.solve(b, x)
    assert_close(whole(x.array), np.ones(1200), 1e-7)
    inner = ksp.getPC().getFieldSplitSubKSP()
    assert ksp.getIterationNumber() < 25 and [each.getPC().getType() for each in inner] == ["python"] * 2


def configured(solver, prefix, **options):
    solver.setOptionsPrefix(prefix)
    for name, value in (CG | PC | {"ksp_rtol": 1e-10} | options).items():
        PETSc.Options(prefix)[name] = value
    solver.setFromOptions()


def test_under_snes():
    stiffness, jacobian = petsc(L), petsc(L)
    (x, f), snes = stiffness.createVecs(), PETSc.SNES().create()

    def residual(_, u, out):
        stiffness.mult(u, out)
        out.array += u.array_r**3 - 1

    def linearise(_, u, J, P):
        stiffness.copy(P, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        P.setDiagonal(3 * u * u, PETSc.InsertMode.ADD)

    snes.setFunction(residual, f)
    snes.setJacobian(linearise, jacobian)
    configured(snes, "pc_snes_", snes_rtol=1e-12, parcg_preconditioner="amg")
    snes.solve(None, x)
    u = whole(x.array)
    assert_close(L @ u + u**3, np.ones(600), 1e-9)
    assert snes.getLinearSolveIterations() < 15 * snes.getIterationNumber()


def test_under_ts():
    mat, ts = petsc(-L), PETSc.TS().create()
    x = mat.createVecRight()
    x.set(1)
    ts.setProblemType(ts.ProblemType.LINEAR)
    ts.setRHSFunction(lambda _, t, u, out: petsc_L.mult(u, out), x.duplicate())
    petsc_L = petsc(-L)
    ts.setRHSJacobian(lambda _, t, u, J, P: petsc_L.copy(P, PETSc.Mat.Structure.SAME_NONZERO_PATTERN), mat)
    configured(ts, "pc_ts_", ts_type="beuler", ts_dt=10, ts_max_steps=3, ts_max_time=1e3)
    ts.solve(x)
    step = np.linalg.inv(np.eye(600) + 10 * L.toarray())
    assert_close(whole(x.array), step @ step @ step @ np.ones(600), 1e-7)
    assert ts.getKSP().getPC().getType() == "python"


def test_under_slepc():
    SLEPc = pytest.importorskip("slepc4py.SLEPc")
    eps = SLEPc.EPS().create()
    eps.setOperators(petsc(L))
    eps.setProblemType(eps.ProblemType.HEP)
    configured(eps, "pc_eps_", eps_target=0, st_type="sinvert", **under("st_", CG | PC | {"ksp_rtol": 1e-12}))
    eps.solve()
    assert eps.getEigenvalue(0).real == pytest.approx(np.linalg.eigvalsh(L.toarray())[0])
    assert eps.getST().getKSP().getPC().getType() == "python"


def test_a_new_choice_by_auto_is_not_served_by_an_update_of_the_old_one():
    mat = petsc(L)
    reused, fresh = (ksp_for(mat, **PC, **CG).getPC() for _ in range(2))
    reused.setUp()  # multigrid
    mat.shift(10.0)  # for which IC is chosen
    x, y, expected = (mat.createVecLeft() for _ in range(3))
    x.set(1.0)
    reused.apply(x, y)
    fresh.apply(x, expected)
    assert y.equal(expected)
