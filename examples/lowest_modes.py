"""The lowest natural frequencies of a steel cantilever, by SciPy's eigensolvers with parcg's multigrid.

SciPy's solvers are serial, so under mpiexec each rank solves the whole problem by itself.
"""

import numpy as np
import skfem
from scipy.sparse.linalg import eigsh, lobpcg
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import parcg
from parcg.preconditioners import AMG, rigid_body_modes

young, density, length, width, height = 200e9, 7850.0, 1.0, 0.1, 0.06
mesh = skfem.MeshTet.init_tensor(
    np.linspace(0, length, 17), np.linspace(0, width, 3), np.linspace(0, height, 3)
)
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP2()))
free = np.flatnonzero(basis.doflocs[0] > 0)
K = linear_elasticity(*lame_parameters(young, 0.3)).assemble(basis)[free][:, free]
M = skfem.BilinearForm(lambda u, v, w: density * dot(u, v)).assemble(basis)[free][:, free]

modes = rigid_body_modes(basis.doflocs.T[free[::3]])
solver = parcg.Solver(K, preconditioner=AMG(modes, block_size=3), rtol=1e-7)

# Shift and invert needs a whole solve at each step. LOBPCG needs only one cycle for each vector.
by_inverse, _ = eigsh(K, k=3, M=M, sigma=0, OPinv=solver.asinverse(), tol=1e-6)
start = np.random.default_rng(0).standard_normal((len(free), 3))
by_cycles, _ = lobpcg(K, start, B=M, M=solver.aspreconditioner(), largest=False, tol=1.0, maxiter=200)

hertz = np.sqrt(np.sort(by_inverse)) / (2 * np.pi)
beam = 1.8751**2 / (2 * np.pi) * np.sqrt(young * height**2 / (12 * density * length**4))
print(f"frequencies: {hertz.round(1)} Hz; the first by beam theory: {beam:.1f} Hz")
assert np.allclose(np.sort(by_cycles), np.sort(by_inverse), rtol=1e-5) and abs(hertz[0] / beam - 1) < 0.02
