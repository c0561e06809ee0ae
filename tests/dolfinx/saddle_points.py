"""Small DOLFINx programs with two fields. Each is solved with MUMPS and with parcg, and the two are compared.

python saddle_points.py NAME...
"""

import json
import sys

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from mpi4py import MPI
from petsc4py import PETSc
from ufl import div, dx, grad, inner

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
KSP = {"ksp_type": "python", "ksp_python_type": "parcg.petsc.KSP", "ksp_rtol": 1e-10}
PC = {"ksp_type": "minres", "pc_type": "python", "pc_python_type": "parcg.petsc.PC", "ksp_rtol": 1e-11}
SQUARE = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
X = ufl.SpatialCoordinate(SQUARE)
TAYLOR_HOOD = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
MIXED = fem.functionspace(SQUARE, mixed_element(TAYLOR_HOOD))


def on_walls(x):
    return np.isclose(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0)


def lid(x):
    return np.stack([np.isclose(x[1], 1) * 4 * x[0] * (1 - x[0]), 0 * x[0]])


def fixed(part, where, values=None):
    """A Dirichlet condition on a part of the mixed space."""
    V, _ = part.collapse()
    function = fem.Function(V)
    if values:
        function.interpolate(values)
    return fem.dirichletbc(function, fem.locate_dofs_geometrical((part, V), where), part)


def nested_cavity(prefix, options):
    """An enclosed flow, with its null space, and the pressure's mass matrix in a Pmat."""
    V, Q = (fem.functionspace(SQUARE, each) for each in TAYLOR_HOOD)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    viscous = inner(grad(u), grad(v)) * dx
    moving = fem.Function(V)
    moving.interpolate(lid)
    is_direct = options is MUMPS
    problem = LinearProblem(
        [[viscous, -inner(p, div(v)) * dx], [-inner(div(u), q) * dx, None]],
        [inner(X, v) * dx, ufl.ZeroBaseForm((q,))],
        bcs=[fem.dirichletbc(moving, fem.locate_dofs_geometrical(V, on_walls))],
        P=None if is_direct else [[viscous, None], [None, inner(p, q) * dx]],
        kind="mpi" if is_direct else "nest",
        petsc_options_prefix=prefix,
        petsc_options=options,
    )
    if is_direct:
        PETSc.Options(prefix)["mat_mumps_icntl_24"] = 1  # allows a singular matrix
    constant = problem.b.copy()
    constant.array[:] = np.arange(constant.getLocalSize()) >= 2 * V.dofmap.index_map.size_local
    constant.normalize()
    problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[constant]))
    return problem.solve(), problem.solver, problem


def mixed_poisson(prefix, options):
    """As a nest, with the matrix of the natural norm as its Pmat."""
    V, Q = fem.functionspace(SQUARE, ("RT", 1)), fem.functionspace(SQUARE, ("DG", 0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    norm = [[(inner(u, v) + inner(div(u), div(v))) * dx, None], [None, inner(p, q) * dx]]
    problem = LinearProblem(
        [[inner(u, v) * dx, inner(p, div(v)) * dx], [inner(div(u), q) * dx, None]],
        [ufl.ZeroBaseForm((v,)), inner(X[0], q) * dx],
        P=None if options is MUMPS else norm,
        kind="mpi" if options is MUMPS else "nest",
        petsc_options_prefix=prefix,
        petsc_options=options,
    )
    return problem.solve(), problem.solver, problem


def navier_stokes(prefix, options):
    """Newton's method at a Reynolds number of 50, with interleaved fields and a pinned pressure."""
    w = fem.Function(MIXED)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(MIXED)
    F = (0.02 * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - inner(p, div(v)) - inner(div(u), q)) * dx
    bcs = [fixed(MIXED.sub(0), on_walls, lid), fixed(MIXED.sub(1), lambda x: np.isclose(x[0] + x[1], 0))]
    options = options | {"snes_rtol": 1e-10, "snes_error_if_not_converged": True}
    problem = NonlinearProblem(F, w, bcs=bcs, petsc_options_prefix=prefix, petsc_options=options)
    problem.solve()
    assert problem.solver.getIterationNumber() > 2
    return [part.collapse() for part in w.split()], problem.solver.getKSP(), problem


def consolidation(prefix, options):
    """One step of Biot's equations in SI units, with rollers and a drained top."""
    (u, p), (v, q) = ufl.TrialFunctions(MIXED), ufl.TestFunctions(MIXED)
    solid = inner(2e7 * ufl.sym(grad(u)) + (3e7 * div(u) - p) * ufl.Identity(2), grad(v))
    fluid = inner(div(u) + 1e-10 * p, q) + 1e-11 * inner(grad(p), grad(q))
    bcs = [
        fixed(MIXED.sub(0).sub(0), lambda x: np.isclose(x[0] * (1 - x[0]), 0)),
        fixed(MIXED.sub(0).sub(1), lambda x: np.isclose(x[1], 0)),
        fixed(MIXED.sub(1), lambda x: np.isclose(x[1], 1)),
    ]
    L = inner(-1e4 * X[0], v[1]) * dx
    problem = LinearProblem(
        (solid - fluid) * dx, L, bcs=bcs, petsc_options_prefix=prefix, petsc_options=options
    )
    return [part.collapse() for part in problem.solve().split()], problem.solver, problem


def relative_error(field, reference):
    largest = [abs(values).max() for values in (field.x.array - reference.x.array, reference.x.array)]
    error, size = (SQUARE.comm.allreduce(each, MPI.MAX) for each in largest)
    return error / size


def compare(name):
    """A name that ends in _pc has parcg as the PC of PETSc's MINRES."""
    program = globals()[name.removesuffix("_pc")]
    references, *_ = program(f"mumps_{name}_", MUMPS)
    fields, ksp, _problem = program(f"{name}_", PC if name.endswith("_pc") else KSP)  # it owns the KSP
    if name.endswith("_pc"):
        summary = ksp.getPC().getAttr("parcg").built[False].summary()
    else:
        summary = ksp.getAttr("parcg").summary.splitlines()
    return {
        "reason": ksp.getConvergedReason(),
        "iterations": ksp.getIterationNumber(),
        "errors": list(map(relative_error, fields, references)),
        "summary": summary,
    }


if __name__ == "__main__":
    PETSc.Sys.Print(json.dumps({name: compare(name) for name in sys.argv[1:]}))
