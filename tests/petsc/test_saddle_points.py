"""The block preconditioner in the KSP and the PC, and the fields that PETSc gives it."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import COMM, RANK, assert_close, even_split, laplacian, refused, whole, whole_matrix
from ksp_helpers import ksp_for, nest, petsc, shell, solved
from systems import exact, noise

import parcg
from parcg import gallery
from parcg.petsc.library import PETSc

PC = {"pc_type": "python", "pc_python_type": "parcg.petsc.PC"}
K = whole_matrix(gallery.stokes2d(16))
IS_PRESSURE = K.diagonal() == 0
F, G = K[~IS_PRESSURE][:, ~IS_PRESSURE], K[~IS_PRESSURE][:, IS_PRESSURE]
RHS = noise(K.shape[0])


def block(A, block_size=1):
    """A Mat that need not be square."""
    rows, columns = (even_split(n, block_size)[RANK : RANK + 2] for n in A.shape)
    local = sp.csr_array(A)[rows[0] : rows[1]]
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    sizes = [(int(stop - start), n) for (start, stop), n in zip((rows, columns), A.shape, strict=True)]
    mat = PETSc.Mat().createAIJ(sizes, bsize=block_size, csr=csr, comm=COMM)
    mat.assemble()
    return mat


def stokes_nest(gradient=G):
    return nest([block(F), block(gradient)], [block(gradient.T), None])


def mass_nest():
    return nest([block(F), None], [None, block(sp.eye_array(G.shape[1]))])


def assert_solves(ksp, most):
    """For a known solution, whatever the order in which a nest has its rows."""
    x, b = ksp.getOperators()[0].createVecs()
    x.array[:] = RHS[slice(*x.getOwnershipRange())]
    ksp.getOperators()[0].mult(x, b)
    expected = whole(x.array.copy())
    ksp.solve(b, x)
    assert ksp.reason > 0 and ksp.getIterationNumber() <= most
    assert_close(whole(x.array), expected, 1e-6)


def summary(ksp):
    if ksp.getType() == "python":
        return ksp.getAttr("parcg").summary
    return "\n".join(ksp.getPC().getAttr("parcg").built[False].summary())


def copy_in(ksp):
    return ksp.getAttr("parcg").prepared[False].A


def rows_where(mask, mat):
    start, stop = mat.getOwnershipRange()
    rows = start + np.flatnonzero(mask[start:stop])
    return PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=COMM)


def space_of(mat, values):
    vector = mat.createVecRight()
    vector.array[:] = values
    vector.normalize()
    return PETSc.NullSpace().create(vectors=[vector], comm=COMM)


@pytest.mark.parametrize("options", [{}, {"ksp_type": "gmres", **PC}, {"ksp_type": "minres", **PC}])
@pytest.mark.parametrize("has_pmat", [False, True])
def test_a_nest_with_absent_blocks_and_then_new_values(options, has_pmat, monkeypatch):
    mats = [stokes_nest(), mass_nest()] if has_pmat else [stokes_nest()]
    ksp = ksp_for(*mats, **options)
    for step in range(3):
        if step == 2:
            monkeypatch.setattr("parcg.petsc.mat_view.copy_of", None)
        assert_solves(ksp, 100 if options.get("ksp_type") == "minres" else 50)
        assert "preconditioner schur" in summary(ksp) and ("Pmat's block" in summary(ksp)) == has_pmat
        for mat in mats:
            mat.getNestSubMatrix(0, 0).scale(3)
            mat.assemble()


def test_a_nest_gives_its_fields_and_its_blocks_near_null_space():
    mat = stokes_nest()
    first = mat.getNestSubMatrix(0, 0)
    count = first.getLocalSize()[0]
    first.setNearNullSpace(space := space_of(first, 1.0 + np.arange(count)))
    ksp = ksp_for(mat)
    assert_solves(ksp, 200)
    is_second = np.arange(mat.getLocalSize()[0]) >= count
    for A in (parcg.Matrix.from_petsc(mat), copy_in(ksp)):
        assert np.array_equal(A.fields, is_second)
        padded, constant = A.near_nullspace
        assert np.array_equal(padded[:count], space.getVecs()[0].array_r) and not padded[count:].any()
        assert np.array_equal(constant, is_second)


def test_multigrid_for_a_whole_nest_is_not_slowed_by_one_blocks_modes():
    solid, counts = gallery.elasticity3d((4, 4, 20)), []
    for modes in (solid.near_nullspace, None):
        solid.near_nullspace = modes
        mat = nest([solid.to_petsc(), None], [None, gallery.poisson3d((4, 4, 20)).to_petsc()])
        ksp = ksp_for(mat, parcg_preconditioner="amg")
        solved(ksp, noise(1280))
        assert ksp.reason > 0
        counts.append(ksp.getIterationNumber())
    assert counts[0] <= counts[1]


def test_a_near_null_space_of_the_wrong_length_is_refused():
    mat = stokes_nest()
    mat.getNestISs()[0][0].compose("nearnullspace", space_of(block(G), 1.0))
    with refused("near null space"):
        parcg.Matrix.from_petsc(mat)


def test_only_the_pmat_is_a_nest():
    ksp = ksp_for(shell(stokes_nest()), mass_nest(), parcg_preconditioner="schur")
    assert_solves(ksp, 150)


@pytest.mark.parametrize("splits", [1, 2])
def test_a_field_split_that_is_set_aside_gives_its_fields(splits, capfd):
    """The matrix is definite, so nothing else shows them."""
    L, is_odd = laplacian(12, 12), np.arange(288) % 2 == 1
    A = sp.csr_array(sp.kron(L, [[1, 0.2], [0.2, 1]]))
    ksp = ksp_for(mat := petsc(A), pc_type="fieldsplit", parcg_preconditioner="schur")
    sets = [rows_where(~is_odd, mat), rows_where(is_odd, mat)]
    mode = np.ones(sets[0].getLocalSize())
    vector = PETSc.Vec().createWithArray(mode.astype(PETSc.ScalarType) / 12, comm=COMM)
    sets[0].compose("nearnullspace", PETSc.NullSpace().create(vectors=[vector], comm=COMM))
    ksp.getPC().setFieldSplitIS(*zip("ab"[:splits], sets, strict=False))
    assert_close(solved(ksp, RHS[:288]), exact(A, RHS[:288]), 1e-8)
    assert np.array_equal(whole(copy_in(ksp).fields), is_odd)
    assert_close(whole(copy_in(ksp).near_nullspace[0]), ~is_odd / 12)
    assert "PETSC ERROR" not in capfd.readouterr().err


def test_a_field_split_without_index_sets_gives_none():
    ksp = ksp_for(petsc(K), pc_type="fieldsplit", pc_fieldsplit_detect_saddle_point=True)
    assert_solves(ksp, 50)
    assert copy_in(ksp).fields is None


@pytest.mark.parametrize("options", [{}, {"ksp_type": "gmres", **PC}, {"ksp_type": "minres", **PC}])
def test_the_constant_pressure_of_an_enclosed_flow(options):
    is_inside = G @ np.ones(G.shape[1]) == 0
    keep = np.ones(K.shape[0], bool)
    keep[~IS_PRESSURE] = is_inside
    A, constant = K[keep][:, keep], IS_PRESSURE[keep] / 16
    mat = petsc(A)
    mat.setNullSpace(space_of(mat, constant[slice(*mat.getOwnershipRange())]))
    x = RHS[keep] - (RHS[keep] @ constant) * constant
    ksp = ksp_for(mat, **options)
    assert_close(solved(ksp, A @ x), x, 1e-6)
    assert "preconditioner schur" in summary(ksp) and ksp.getIterationNumber() < 100


@pytest.mark.parametrize("options", [{}, {"ksp_type": "fgmres", **PC}])
def test_schur_by_name_with_options_and_transposed(options):
    upper = sp.triu(K.multiply(np.outer(~IS_PRESSURE, ~IS_PRESSURE)), 1)
    A = sp.csr_array(K + 0.1 * (upper - upper.T))  # convection
    ksp = ksp_for(petsc(A), parcg_preconditioner="schur:approximation=diagonal", **options)
    assert_close(solved(ksp, RHS), exact(A, RHS), 1e-7)
    assert "approximated by diagonal" in summary(ksp) and ksp.getIterationNumber() < 60
    if options:
        ksp.setType("gmres")  # PETSc's fgmres has no transposed solve
    assert_close(solved(ksp, RHS, transposed=True), exact(A.T, RHS), 1e-7)
    assert ksp.getIterationNumber() < 60


def test_the_pc_is_a_triangle_only_for_a_method_that_takes_one():
    ksp = ksp_for(mat := petsc(K), ksp_type="gmres", **PC)
    pc = ksp.getPC()

    def applied(values):
        x, y = mat.createVecs()
        x.array[:] = values[slice(*x.getOwnershipRange())]
        pc.apply(x, y)
        return whole(y.array)

    u, v = RHS, noise(len(RHS), 1)
    counts = {}
    for method in (None, "gmres", "minres", "symmlq", "bcgs"):
        if method:
            ksp.setType(method)
            assert_solves(ksp, 120)
            counts[method] = ksp.getIterationNumber()
        Mu, Mv = applied(u), applied(v)
        assert_close(applied(u - 2 * v), Mu - 2 * Mv, 1e-10)
        is_symmetric = abs(v @ Mu - u @ Mv) < 1e-10 * abs(u @ Mu)
        assert is_symmetric == (method not in ("gmres", "bcgs"))
        if is_symmetric:
            assert all((w @ applied(w)).real > 0 for w in (u * IS_PRESSURE, u * ~IS_PRESSURE))
    assert counts["gmres"] < 0.7 * counts["minres"]


@pytest.mark.parametrize("options", [{}, {"ksp_type": "gmres", **PC}])
def test_schur_is_refused_without_two_fields(options):
    ksp = ksp_for(petsc(laplacian(8, 8)), parcg_preconditioner="schur", **options)
    with pytest.raises((PETSc.Error, parcg.InputError)) as caught:
        solved(ksp, np.ones(64))
    assert "needs two fields" in str(caught.value.__cause__ or caught.value)
