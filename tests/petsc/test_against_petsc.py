"""These tests fail, and do not skip, without petsc4py."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    COMM,
    RANK,
    assert_close,
    distribute,
    laplacian,
    mine,
    random_sparse,
    random_split,
    refused,
    whole,
    whole_matrix,
)

import parcg
from parcg import gallery
from parcg.cli import main
from parcg.petsc.library import PETSc
from parcg.petsc.peer import matching_options, solve_with_petsc
from parcg.preconditioners import IC, BlockJacobi, Jacobi

PROBLEMS = {
    "poisson2d": lambda: gallery.poisson2d(40),
    "diffusion3d": lambda: gallery.diffusion3d(17),
    "elasticity3d": lambda: without_zeros(gallery.elasticity3d(7, contrast=3)),
}


def without_zeros(A):
    """PETSc's ICC fills stored zeros in, and parcg's IC does not."""
    rows = A.to_local()
    rows.eliminate_zeros()
    return parcg.Matrix.from_local(rows)


@pytest.mark.parametrize("preconditioner", [None, Jacobi(), IC(), IC(levels=1), BlockJacobi()], ids=str)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_cg_takes_the_steps_that_petsc_takes(problem, preconditioner):
    A = PROBLEMS[problem]()
    b = mine(np.random.default_rng(0).standard_normal(A.shape[0]), A.rows)
    ours = parcg.solve(A, b, preconditioner=preconditioner)
    theirs = solve_with_petsc(A.to_petsc(), b, matching_options("cg", preconditioner))
    assert theirs.converged
    assert abs(ours.iterations - theirs.iterations) <= max(1, 0.02 * theirs.iterations)
    early, single_precision = min(10, theirs.iterations), isinstance(preconditioner, IC)
    assert ours.history[:early] == pytest.approx(
        theirs.history[:early], rel=1e-5 if single_precision else 1e-8
    )
    assert_close(whole(ours.x), whole(theirs.x), 1e-6)


@pytest.mark.parametrize("shape", [(20, 20), (21, 8)])
def test_matrices_go_to_petsc_and_back(shape):
    rng = np.random.default_rng(1)
    A = random_sparse(rng, *shape)
    D, v = distribute(A, random_split(rng, shape[0])), rng.standard_normal(shape[1])
    mat = D.to_petsc()
    x, y = mat.createVecs()
    x.array[:] = mine(v, D.columns)
    mat.mult(x, y)
    assert_close(whole(y.array), A @ v)
    back = parcg.Matrix.from_petsc(mat)
    mat.destroy()
    assert (back.rows, back.columns) == (D.rows, D.columns)
    assert_close(whole_matrix(back), A, 0)


def test_from_petsc_completes_half_storage():
    A, layout = laplacian(6, 5), parcg.Layout.even(30)
    upper = sp.csr_array(sp.triu(A))[layout.start : layout.stop]
    csr = upper.indptr.astype(PETSc.IntType), upper.indices.astype(PETSc.IntType), upper.data
    mat = PETSc.Mat().createSBAIJ((upper.shape, upper.shape), 1, csr=csr)
    mat.assemble()
    assert_close(whole_matrix(parcg.Matrix.from_petsc(mat)), A, 0)
    with refused("needs an assembled petsc4py Mat"):
        parcg.Matrix.from_petsc(A)


def test_the_compare_command(capsys):
    assert main(["compare", "diffusion2d:30", "--rhs", "random", "--json"]) == 0
    output = capsys.readouterr().out
    if RANK:
        assert output == ""
    else:
        record = json.loads(output)
        assert abs(record["parcg"]["iterations"] - record["petsc"]["iterations"]) <= 1
        assert 0 < record["petsc"]["relative_residual"] <= 1e-8 and 0 < record["difference"] < 1e-6
    assert main(["compare", "poisson2d:9"]) == 0
    assert ("true relative residual" in capsys.readouterr().out) == (RANK == 0)


def test_petsc_and_parcg_read_each_others_files(mpi_tmp_path):
    rng = np.random.default_rng(2)
    scalar = PETSc.ScalarType  # a build reads only files of its own type
    A, b = random_sparse(rng, 25, 25).astype(scalar), rng.standard_normal(25).astype(scalar)
    D, paths = distribute(A), [str(mpi_tmp_path / name) for name in ("A.petsc", "b.petsc", "both")]
    parcg.write_matrix(paths[0], D)
    parcg.write_vector(paths[1], mine(b, D.rows), D.rows)
    mat = PETSc.Mat().load(PETSc.Viewer().createBinary(paths[0], "r"))
    vec = PETSc.Vec().load(PETSc.Viewer().createBinary(paths[1], "r"))
    assert_close(whole_matrix(parcg.Matrix.from_petsc(mat)), A, 0)
    assert np.array_equal(whole(vec.array), b)
    viewer = PETSc.Viewer().createBinary(paths[2], "w")
    mat.view(viewer)
    vec.view(viewer)
    viewer.destroy()
    assert_close(whole_matrix(parcg.read_matrix(paths[2])), A, 0)
    assert np.array_equal(whole(parcg.read_vector(paths[2])), b)


@pytest.mark.parametrize(
    ("method", "build", "preconditioner"),
    [
        ("minres", gallery.helmholtz2d, Jacobi()),
        ("bicg", gallery.convection2d, parcg.preconditioners.ILU()),
        ("gmres", gallery.convection2d, Jacobi()),
        ("single-reduction-cg", gallery.diffusion2d, Jacobi()),
        ("pipelined-cg", gallery.diffusion2d, Jacobi()),
        ("cgls", gallery.convection2d, None),
    ],
)
def test_other_methods_reach_petscs_iterate(method, build, preconditioner):
    A = build(20)
    b = mine(np.random.default_rng(3).standard_normal(400), A.rows)
    theirs = solve_with_petsc(A.to_petsc(), b, matching_options(method, preconditioner), maxiter=8)
    count = 8 + (method == "pipelined-cg")  # PETSc's takes one step more than it is allowed
    ours = parcg.solve(A, b, method=method, preconditioner=preconditioner, maxiter=count, check=False)
    assert_close(whole(ours.x), whole(theirs.x), 1e-8)


def test_the_near_null_space_goes_to_petsc_and_back():
    A = gallery.elasticity3d(8)
    back = parcg.Matrix.from_petsc(A.to_petsc())
    assert back.block_size == 3 and len(back.near_nullspace) == 6
    ours, again = (parcg.Solver(each, preconditioner="amg").hierarchy for each in (A, back))
    assert ours == again


@pytest.mark.parametrize(
    "arguments",
    [
        "convection2d:20",
        "stokes2d:6 --method minres",
        "stokes2d:12",
        "stokes2d:16",
        "stokes2d:8 --method minres --preconditioner schur:first=amg,approximation=diagonal",
        "stokes2d:4 --method gmres:restart=100 --preconditioner ilu",
        "poisson2d:20 --preconditioner chebyshev",
        "convection2d:8 --method cgls",
        "convection2d:20 --method gmres:restart=7 --preconditioner amg",
    ],
)
def test_compare_has_a_match_for_each_default(arguments, capsys):
    assert main(["compare", *arguments.split(), "--json"]) == 0
    record = json.loads(COMM.bcast(capsys.readouterr().out))
    assert record["petsc"]["iterations"] > 0 and record["difference"] < 1e-4
