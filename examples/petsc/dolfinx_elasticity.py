"""Elasticity in DOLFINx 0.11. The program never imports parcg; PETSc options select it as the solver.

    mpiexec -n 2 python dolfinx_elasticity.py -ksp_type python -ksp_python_type parcg.petsc.KSP \
        -parcg_preconditioner amg -ksp_monitor -ksp_view

Without them it uses PETSc's CG with GAMG. Quadratic elements represent the solution exactly.
"""

import sys

import petsc4py

petsc4py.init(sys.argv)

import numpy as np  # noqa: E402
import ufl  # noqa: E402
from dolfinx import fem, mesh  # noqa: E402
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, set_bc  # noqa: E402
from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402

cube = mesh.create_unit_cube(MPI.COMM_WORLD, 8, 8, 8)
V = fem.functionspace(cube, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x = ufl.SpatialCoordinate(cube)


def stress(w: ufl.Coefficient) -> ufl.Coefficient:
    return 2 * ufl.sym(ufl.grad(w)) + 1.5 * ufl.div(w) * ufl.Identity(3)


exact = ufl.as_vector([x[0] * x[1], -(x[0] ** 2), x[0] * x[2]])  # zero on the clamped face
load = (
    -ufl.inner(ufl.div(stress(exact)), v) * ufl.dx
    + ufl.inner(stress(exact) * ufl.FacetNormal(cube), v) * ufl.ds
)
face = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
clamp = fem.dirichletbc(np.zeros(3, PETSc.ScalarType), face, V)
A = assemble_matrix(fem.form(ufl.inner(stress(u), ufl.grad(v)) * ufl.dx), bcs=[clamp])
A.assemble()
b = assemble_vector(fem.form(load))
b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
set_bc(b, [clamp])

# Multigrid needs the rigid-body modes, which PETSc makes from the nodes' coordinates.
points = A.createVecLeft()
points.array[:] = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local].ravel()
A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))

ksp = PETSc.KSP().create(cube.comm)
ksp.setOperators(A)
ksp.setType("cg")
ksp.getPC().setType("gamg")
ksp.setTolerances(rtol=1e-9)
ksp.setFromOptions()
solution = fem.Function(V)
ksp.solve(b, solution.x.petsc_vec)
solution.x.scatter_forward()

squared = fem.assemble_scalar(fem.form(ufl.inner(solution - exact, solution - exact) * ufl.dx))
error = np.sqrt(abs(cube.comm.allreduce(squared)))
PETSc.Sys.Print(f"KSP type {ksp.getType()}: {ksp.getIterationNumber()} iterations, L2 error {error:.1e}")
assert ksp.getConvergedReason() > 0 and error < 1e-7
