"""Stokes flow in DOLFINx 0.5, by PETSc's MINRES with parcg's multigrid in a field split.

    mpiexec -n 2 python dolfinx_stokes.py

The velocity gets two V-cycles in a Chebyshev iteration, and the iterations do not grow with the mesh. With
one cycle they vary by a quarter, with how the mesh happens to be split and numbered. Taylor-Hood elements
represent this flow in a channel exactly.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from petsc4py import PETSc

OPTIONS = """
    -ksp_type minres -ksp_rtol 1e-10 -pc_type fieldsplit -pc_fieldsplit_type additive
    -fieldsplit_u_ksp_type chebyshev -fieldsplit_u_ksp_chebyshev_eigenvalues 0.25,1
    -fieldsplit_u_ksp_max_it 2 -fieldsplit_u_ksp_norm_type none
    -fieldsplit_u_pc_type python -fieldsplit_u_pc_python_type parcg.petsc.PC
    -fieldsplit_p_pc_type python -fieldsplit_p_pc_python_type parcg.petsc.PC
"""


def channel(cells: int) -> tuple[int, float]:
    """The iterations, and the largest error in the velocity."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V, Q = fem.VectorFunctionSpace(square, ("Lagrange", 2)), fem.FunctionSpace(square, ("Lagrange", 1))
    u, p, v, q = ufl.TrialFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    exact = fem.Function(V)
    exact.interpolate(lambda x: np.stack([x[1] * (1 - x[1]), 0 * x[0]]))
    closed = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
    bcs = [fem.dirichletbc(exact, closed)]  # the outlet, at x = 1, is free

    viscous = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a = fem.form([[viscous, -p * ufl.div(v) * ufl.dx], [-q * ufl.div(u) * ufl.dx, None]])
    A = fem.petsc.assemble_matrix_nest(a, bcs=bcs)
    mass = fem.petsc.assemble_matrix(fem.form(p * q * ufl.dx))  # stands for the Schur complement
    P = PETSc.Mat().createNest([[A.getNestSubMatrix(0, 0), None], [None, mass]])
    for matrix in (A, P):
        matrix.assemble()

    zero = fem.Constant(square, 0.0)
    loads = fem.form([zero * v[0] * ufl.dx, zero * q * ufl.dx])
    b = fem.petsc.assemble_vector_nest(loads)
    fem.petsc.apply_lifting_nest(b, a, bcs=bcs)
    for part in b.getNestSubVecs():
        part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    fem.petsc.set_bc_nest(b, [bcs, []])

    ksp = PETSc.KSP().create(square.comm)
    ksp.setOperators(A, P)
    ksp.setFromOptions()
    ksp.getPC().setFieldSplitIS(*zip("up", P.getNestISs()[0], strict=True))
    velocity, pressure = fem.Function(V), fem.Function(Q)
    ksp.solve(b, PETSc.Vec().createNest([velocity.vector, pressure.vector]))
    assert ksp.getConvergedReason() > 0
    return ksp.getIterationNumber(), (velocity.vector - exact.vector).norm(PETSc.NormType.INFINITY)


PETSc.Options().insertString(" ".join(OPTIONS.split()))
counts = []
for cells in (16, 32, 64, 128):
    count, error = channel(cells)
    PETSc.Sys.Print(f"{cells} cells a side: {count} iterations, error {error:.1e}")
    counts.append(count)
    assert error < 1e-6
assert counts[-1] <= 1.2 * min(counts)
