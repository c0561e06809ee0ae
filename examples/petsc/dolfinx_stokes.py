"""Stokes flow in DOLFINx 0.11, by parcg with no field split and no preconditioning matrix.

    mpiexec -n 2 python dolfinx_stokes.py

parcg finds that the matrix is a saddle point, and the iterations grow only slowly with the mesh.
Taylor-Hood elements represent this flow in a channel exactly.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from petsc4py import PETSc

OPTIONS = {"ksp_type": "python", "ksp_python_type": "parcg.petsc.KSP", "ksp_rtol": 1e-10}


def channel(cells: int) -> tuple[int, float]:
    """The iterations, and the largest error in the velocity."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(square, ("Lagrange", 2, (2,)))
    Q = fem.functionspace(square, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    exact = fem.Function(V)
    exact.interpolate(lambda x: np.stack([x[1] * (1 - x[1]), 0 * x[0]]))
    closed = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))

    viscous = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    gradient = -ufl.inner(p, ufl.div(v)) * ufl.dx
    divergence = -ufl.inner(ufl.div(u), q) * ufl.dx
    problem = LinearProblem(
        [[viscous, gradient], [divergence, None]],
        [ufl.ZeroBaseForm((v,)), ufl.ZeroBaseForm((q,))],
        bcs=[fem.dirichletbc(exact, closed)],  # the outlet, at x = 1, is free
        kind="mpi",
        petsc_options_prefix="stokes_",
        petsc_options=OPTIONS,
    )
    velocity, _ = problem.solve()
    assert problem.solver.getConvergedReason() > 0
    error = abs(velocity.x.array - exact.x.array).max()
    return problem.solver.getIterationNumber(), square.comm.allreduce(error, MPI.MAX)


counts = []
for cells in (16, 32, 64, 128):
    count, error = channel(cells)
    PETSc.Sys.Print(f"{cells} cells a side: {count} iterations, error {error:.1e}")
    counts.append(count)
    assert error < 1e-6
assert counts[-1] <= 1.5 * counts[0]  # for 64 times the unknowns
