"""Stokes flow in DOLFINx 0.11, by PETSc's MINRES with parcg's multigrid in a field split.

    mpiexec -n 2 python dolfinx_stokes.py

The velocity gets two V-cycles in a Chebyshev iteration, and the iterations do not grow with the mesh.
Taylor-Hood elements represent this flow in a channel exactly.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from petsc4py import PETSc

# `LinearProblem` deletes its `petsc_options` before a field split reads its own, so these go to PETSc
# directly, under the problem's prefix.
PREFIX = "stokes_"
OPTIONS = {
    "ksp_type": "minres",
    "ksp_rtol": 1e-10,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
    "fieldsplit_u_ksp_type": "chebyshev",
    "fieldsplit_u_ksp_chebyshev_eigenvalues": "0.25,1",
    "fieldsplit_u_ksp_max_it": 2,
    "fieldsplit_u_ksp_norm_type": "none",
    "fieldsplit_u_pc_type": "python",
    "fieldsplit_u_pc_python_type": "parcg.petsc.PC",
    "fieldsplit_p_pc_type": "python",
    "fieldsplit_p_pc_python_type": "parcg.petsc.PC",
}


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
    mass = ufl.inner(p, q) * ufl.dx  # stands for the Schur complement
    velocity = fem.Function(V)
    problem = LinearProblem(
        [[viscous, gradient], [divergence, None]],
        [ufl.ZeroBaseForm((v,)), ufl.ZeroBaseForm((q,))],
        bcs=[fem.dirichletbc(exact, closed)],  # the outlet, at x = 1, is free
        u=[velocity, fem.Function(Q)],
        P=[[viscous, None], [None, mass]],
        kind="nest",
        petsc_options_prefix=PREFIX,
    )
    ksp = problem.solver
    ksp.setFromOptions()
    ksp.getPC().setFieldSplitIS(*zip("up", problem.A.getNestISs()[0], strict=True))
    problem.solve()
    assert ksp.getConvergedReason() > 0
    assert all(split.getPC().getType() == "python" for split in ksp.getPC().getFieldSplitSubKSP())
    error = abs(velocity.x.array - exact.x.array).max()
    return ksp.getIterationNumber(), square.comm.allreduce(error, MPI.MAX)


for name, value in OPTIONS.items():
    PETSc.Options(PREFIX)[name] = value
counts = []
for cells in (16, 32, 64, 128):
    count, error = channel(cells)
    PETSc.Sys.Print(f"{cells} cells a side: {count} iterations, error {error:.1e}")
    counts.append(count)
    assert error < 1e-6
assert counts[-1] <= 1.2 * min(counts)
