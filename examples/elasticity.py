"""A bar under tension, solved with multigrid and the rigid-body modes as its near null space.

One end has the displacement of the exact solution, and the other a traction. That solution is linear, so
linear tetrahedra reproduce it to the solver's tolerance.
"""

import numpy as np
import skfem
from mpi4py import MPI
from skfem.models.elasticity import lame_parameters, linear_elasticity

import parcg
from parcg.preconditioners import AMG, rigid_body_modes

comm = MPI.COMM_WORLD
young, poisson, stress = 200e9, 0.3, 1e8
mesh = skfem.MeshTet.init_tensor(np.linspace(0, 4, 33), np.linspace(0, 1, 9), np.linspace(0, 1, 9))
exact = (mesh.p.T * [1, -poisson, -poisson] * stress / young).ravel()  # ordered node by node
is_free = mesh.p[0] > 0
free = np.flatnonzero(np.repeat(is_free, 3))

# Each rank assembles its own elements, and its own facets of the loaded end.
element, end = skfem.ElementVector(skfem.ElementTetP1()), mesh.facets_satisfying(lambda x: x[0] == 4)
elements, facets = (np.array_split(each, comm.size)[comm.rank] for each in (np.arange(mesh.nelements), end))
K = linear_elasticity(*lame_parameters(young, poisson)).assemble(
    skfem.Basis(mesh, element, elements=elements)
)
f = skfem.LinearForm(lambda v, w: stress * v[0]).assemble(skfem.FacetBasis(mesh, element, facets=facets))
f = (f - K @ (exact * np.repeat(~is_free, 3)))[free]  # the Dirichlet terms move to the right-hand side
K = K[free][:, free].tocoo()

A = parcg.Matrix.from_triplets(K.row, K.col, K.data, K.shape, block_size=3)
b = parcg.Halo(A.rows, np.flatnonzero(f)).accumulate(f[f != 0])
modes = rigid_body_modes(mesh.p.T[is_free][A.rows.start // 3 : A.rows.stop // 3])
result = parcg.solve(A, b, preconditioner=AMG(near_nullspace=modes))
without_rotations = parcg.solve(A, b, preconditioner=AMG(near_nullspace=modes[:, :3]))

mine = exact[free][A.rows.start : A.rows.stop]
error = A.rows.norm(result.x - mine) / A.rows.norm(mine)
if comm.rank == 0:
    print(f"{result}\n{result.hierarchy}\nrelative error {error:.1e}")
    print(f"without the rotations: {without_rotations.iterations} iterations")
assert error < 1e-6 and result.iterations < without_rotations.iterations
