"""Poisson's equation by linear finite elements on an unstructured mesh, with second-order convergence.

Every rank holds the mesh, and assembles only its own elements. The picture is saved as poisson_fem.png.
"""

import numpy as np
import skfem
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.spatial import Delaunay
from skfem.models.poisson import laplace

import parcg

comm = MPI.COMM_WORLD


def exact(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1])


def solve(mesh: skfem.MeshTri) -> tuple[np.ndarray | None, float]:
    """The values at all nodes, on rank 0, and the L2 error."""
    mine = np.array_split(np.arange(mesh.nelements), comm.size)[comm.rank]
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), elements=mine, intorder=4)
    free = mesh.interior_nodes()  # u is zero on the boundary
    K = laplace.assemble(basis)[free][:, free].tocoo()
    f = skfem.LinearForm(lambda v, w: 5 * np.pi**2 * exact(w.x) * v).assemble(basis)

    A = parcg.Matrix.from_triplets(K.row, K.col, K.data, K.shape)  # entries are summed on their owners
    touched = np.flatnonzero(np.isin(free, mesh.t[:, mine]))
    halo = parcg.Halo(A.rows, touched)
    x = parcg.solve(A, halo.accumulate(f[free[touched]])).x

    u = np.zeros(mesh.nvertices)
    u[free[touched]] = halo.fetch(x)
    squares = skfem.Functional(lambda w: (w.u - exact(w.x)) ** 2).assemble(basis, u=u)
    if (whole := A.columns.gather(x)) is not None:
        u[free] = whole
    return u if comm.rank == 0 else None, np.sqrt(comm.allreduce(squares))


grid = np.indices((7, 7)).reshape(2, -1) / 6
points = grid + np.random.default_rng(0).uniform(-0.05, 0.05, grid.shape) * (grid % 1 > 0)
coarsest = skfem.MeshTri(points, np.ascontiguousarray(Delaunay(points.T).simplices.T))
meshes = [coarsest.refined(times) for times in range(1, 5)]
solutions, errors = zip(*map(solve, meshes), strict=True)
sizes, orders = [mesh.param() for mesh in meshes], -np.diff(np.log2(errors))

if comm.rank == 0:
    print("L2 errors", *(f"{error:.2e}" for error in errors), "and orders", orders.round(2))
    figure = Figure((9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    shading = left.tripcolor(
        *meshes[1].p, meshes[1].t.T, solutions[1], cmap="RdBu_r", edgecolors="0.4", lw=0.2
    )
    left.set(aspect="equal", title="The solution on the second mesh")
    figure.colorbar(shading)
    right.loglog(sizes, errors, "o-", label="measured")
    right.loglog(sizes, 2 * errors[0] * (np.array(sizes) / sizes[0]) ** 2, "k--", label="h²")
    right.set(xlabel="h, the longest edge", ylabel="L2 error", title="Convergence")
    right.set_xticks(sizes, [f"{size:.3f}" for size in sizes])
    right.set_xticks([], minor=True)
    right.legend()
    figure.savefig("poisson_fem.png", dpi=90)
assert all(abs(orders - 2) < 0.1)
