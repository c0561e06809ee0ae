"""Curl curl on lowest-order edge elements."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem
from helpers import distribute, mine
from skfem.helpers import curl, dot

from parcg.preconditioners import AMS


class Edges(NamedTuple):
    K: sp.csr_array
    M: sp.csr_array
    metal: sp.csr_array
    """The mass matrix of a ring that touches no boundary."""
    G: sp.csr_array
    vertices: np.ndarray
    boundary: np.ndarray

    def ams(self):
        G = distribute(self.G)
        return AMS(G, mine(self.vertices, G.columns))


@cache
def edge_elements(cells, dimensions=3):
    """On a unit cube or square, with its inner vertices moved at random."""
    is_flat = dimensions == 2
    mesh = (skfem.MeshTri if is_flat else skfem.MeshTet).init_tensor(
        *[np.linspace(0, 1, cells + 1)] * dimensions
    )
    points, inner = mesh.p.copy(), mesh.interior_nodes()
    points[:, inner] += np.random.default_rng(0).uniform(-0.2, 0.2, (dimensions, len(inner))) / cells
    mesh = type(mesh)(points, mesh.t)
    basis = skfem.Basis(mesh, skfem.ElementTriN1() if is_flat else skfem.ElementTetN0(), intorder=2)
    x, y, *z = points[:, mesh.t].mean(axis=1) - 0.5
    in_ring = np.hypot(np.hypot(x, y) - 0.22, sum(z)) < 0.13
    forms = (
        lambda u, v, _: curl(u) * curl(v) if is_flat else dot(curl(u), curl(v)),
        lambda u, v, _: dot(u, v),
        lambda u, v, _: in_ring[:, None] * dot(u, v),
    )
    matrices = (sp.csr_array(skfem.BilinearForm(form).assemble(basis)) for form in forms)
    ends = np.sort((mesh.facets if is_flat else mesh.edges).T).ravel()
    G = sp.csr_array((np.tile([-1.0, 1.0], basis.N), ends, 2 * np.arange(basis.N + 1)))
    return Edges(*matrices, G, points.T, np.isin(np.arange(basis.N), basis.get_dofs().all()))
