"""Small DOLFINx programs. Each solves with MUMPS and with the options given, and prints how they differ.

python problems.py OPTIONS_AS_JSON NAME...
"""

import json
import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from mpi4py import MPI
from petsc4py import PETSc
from ufl import div, ds, dx, grad, inner

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
SQUARE = mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
X = ufl.SpatialCoordinate(SQUARE)


def on_left(x):
    return np.isclose(x[0], 0)


def fixed(V, values):
    function = fem.Function(V)
    function.interpolate(values)
    return fem.dirichletbc(function, fem.locate_dofs_geometrical(V, on_left))


def linear(name, a, L, bcs, options, **keywords):
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix=name, petsc_options=options, **keywords)
    problem.solve()
    return problem, problem.solver


def poisson(name, options):
    V = fem.functionspace(SQUARE, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return linear(
        name, inner(grad(u), grad(v)) * dx, inner(X[1], v) * dx, [fixed(V, lambda x: 300 + x[1])], options
    )


def elasticity(name, options):
    V = fem.functionspace(SQUARE, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(2e9 * ufl.sym(grad(u)) + 3e9 * div(u) * ufl.Identity(2), grad(v)) * dx
    return linear(name, a, inner(1e4 * X, v) * dx, [fixed(V, lambda x: 0 * x[:2])], options)


def stokes(name, options):
    V = fem.functionspace(SQUARE, ("Lagrange", 2, (2,)))
    Q = fem.functionspace(SQUARE, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    a = [[inner(grad(u), grad(v)) * dx, -inner(p, div(v)) * dx], [-inner(div(u), q) * dx, None]]
    L = [inner(X, v) * dx, ufl.ZeroBaseForm((q,))]
    inflow = fixed(V, lambda x: np.stack([x[1] * (1 - x[1]), 0 * x[0]]))
    return linear(name, a, L, [inflow], options, kind="mpi")


def helmholtz(name, options):
    """With an absorbing boundary if PETSc is complex, which makes the matrix symmetric but not Hermitian."""
    V = fem.functionspace(SQUARE, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = 12.0
    a = inner(grad(u), grad(v)) * dx - k**2 * inner(u, v) * dx
    if np.dtype(PETSc.ScalarType).kind == "c":
        a -= 1j * k * inner(u, v) * ds
    return linear(name, a, inner(X[1], v) * dx, [], options)


def nonlinear(name, options):
    V = fem.functionspace(SQUARE, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = inner((1 + u**2) * grad(u), grad(v)) * dx - inner(5 * X[1], v) * dx
    options = options | {"snes_rtol": 1e-10, "snes_error_if_not_converged": True}
    bcs = [fixed(V, lambda x: x[1])]
    problem = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix=name, petsc_options=options)
    problem.solve()
    return problem, problem.solver.getKSP()


def compare(name, options):
    reference, _ = globals()[name]("mumps_", MUMPS)
    problem, ksp = globals()[name](f"{name}_", options)
    difference = problem.x - reference.x
    return {
        "type": ksp.getType(),
        "reason": ksp.getConvergedReason(),
        "error": difference.norm(PETSc.NormType.INFINITY) / reference.x.norm(PETSc.NormType.INFINITY),
        "is_complex": bool(MPI.COMM_WORLD.allreduce(np.count_nonzero(problem.x.array_r.imag))),
    }


if __name__ == "__main__":
    results = {name: compare(name, json.loads(sys.argv[1])) for name in sys.argv[2:]}
    PETSc.Sys.Print(json.dumps(results))
