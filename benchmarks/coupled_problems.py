"""Systems that are not positive definite: flows, constraints, coupled fields and transport.

Run with names, or with none for all, it assembles them under build/. It needs gmsh and scikit-fem.
The fields are interleaved, as a parallel code with a mixed element numbers them. `fields` has each row's:
0 for the first, and 1 for the pressure or multiplier.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from field_problems import Problem, Shape, bracket, bricks, held, laplacian, meshed, sheet, solid, store
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import reverse_cuthill_mckee
from skfem.helpers import div, dot, grad


def mass(basis: skfem.Basis) -> sp.spmatrix:
    return skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis)


def divergence(velocity: skfem.Basis, pressure: skfem.Basis) -> sp.spmatrix:
    """For the components of a scalar basis, numbered node by node."""
    d = velocity.mesh.dim()

    def along(axis: int) -> sp.spmatrix:
        return skfem.BilinearForm(lambda u, q, w: -grad(u)[axis] * q).assemble(velocity, pressure)

    return sum(sp.kron(along(axis), np.eye(d)[[axis]], "csr") for axis in range(d))


def saddle(
    A: sp.spmatrix, B: sp.spmatrix, C: sp.spmatrix | None = None, fixed: Any = (), components: int = 1
) -> Problem:
    """[[A, Bᵀ], [B, −C]], renumbered so that neighbours lie close. A node's `components` stay together."""
    n, m = A.shape[0], B.shape[0]
    K = held(sp.bmat([[A, B.T], [B, None if C is None else -C]], "csr"), np.asarray(fixed, int))
    node = np.concatenate([np.arange(n) // components, n // components + np.arange(m)])
    gather = sp.csr_matrix((np.ones(n + m), (np.arange(n + m), node)))
    graph = sp.bmat([[abs(A), abs(B.T)], [abs(B), None]], "csr")
    place = np.argsort(reverse_cuthill_mckee(sp.csr_matrix(gather.T @ graph @ gather), True))
    order = np.argsort(place[node], kind="stable")
    return {"A": K[order][:, order], "fields": (order >= n).astype(np.int8)}


def duct(occ: Any) -> None:
    """A duct with a ball and a rod in it. Its end, x = 4, is open."""
    box = occ.addBox(0, 0, 0, 4, 1, 1)
    ball = occ.addSphere(1, 0.45, 0.5, 0.25)
    rod = occ.addCylinder(2.5, 0.5, -1, 0, 0, 3, 0.15)
    occ.cut([(3, box)], [(3, ball), (3, rod)])


def taylor_hood(mesh: skfem.Mesh, intorder: int = 2) -> tuple[skfem.Basis, skfem.Basis]:
    """Scalar bases for a component of the velocity, and for the pressure."""
    is_plane = mesh.dim() == 2
    velocity = skfem.Basis(
        mesh, skfem.ElementTriP2() if is_plane else skfem.ElementTetP2(), intorder=intorder
    )
    return velocity, velocity.with_element(skfem.ElementTriP1() if is_plane else skfem.ElementTetP1())


def walls(basis: skfem.Basis, end: float = 4.0) -> np.ndarray:
    """The unknowns of the velocity on all the boundary but the open end."""
    d = basis.mesh.dim()
    facets = basis.mesh.facets_satisfying(lambda x: x[0] < end - 1e-9, True)
    return (d * basis.get_dofs(facets).all()[:, None] + np.arange(d)).ravel()


def flow(
    F: sp.spmatrix, velocity: skfem.Basis, pressure: skfem.Basis, C: sp.spmatrix | None = None
) -> Problem:
    """An incompressible flow in three dimensions, where F acts on each component of the velocity."""
    return saddle(sp.kron(F, np.eye(3), "csr"), divergence(velocity, pressure), C, walls(velocity), 3)


def stokes(shape: Shape = duct, size: float = 0.075) -> Problem:
    """Stokes flow on Taylor-Hood elements."""
    velocity, pressure = taylor_hood(meshed(shape, size))
    return flow(laplacian(velocity), velocity, pressure)


def strain(basis: skfem.Basis, viscosity: np.ndarray) -> sp.spmatrix:
    """2·viscosity·ε(u):ε(v), for the components of a scalar basis. Viscosity is at the quadrature points."""
    d = basis.mesh.dim()

    def term(a: int, b: int) -> sp.spmatrix:
        block = np.eye(d) * (a == b)
        block[b, a] += 1
        K = skfem.BilinearForm(lambda u, v, w: viscosity * grad(v)[a] * grad(u)[b]).assemble(basis)
        return sp.kron(K, block, "csr")

    return sum(term(a, b) for a, b in np.ndindex(d, d))


def sinkers(size: float = 0.012, contrast: float = 1e4, seed: int = 0) -> Problem:
    """Mantle flow: stiff blobs in a soft fluid."""
    velocity, pressure = taylor_hood(meshed(sheet, size * 1.4, 2), 3)
    x, y = velocity.global_coordinates().value
    centres = np.random.default_rng(seed).uniform((0, 0), (4, 2), (8, 2))
    distances = (np.maximum(np.hypot(x - a, y - b) - 0.12, 0) for a, b in centres)
    blobs = np.max([np.exp(-200 * distance**2) for distance in distances], axis=0)
    A = strain(velocity, 1 + contrast * blobs)
    return saddle(A, divergence(velocity, pressure), None, walls(velocity), 2)


def navier_stokes(
    shape: Shape = duct, size: float = 0.085, viscosity: float = 0.02, step: float = np.inf
) -> Problem:
    """A Picard step, about a flow along the duct with a swirl. `step` is the time step."""
    velocity, pressure = taylor_hood(meshed(shape, size), 3)
    _, y, z = velocity.global_coordinates().value
    profile = 16 * y * (1 - y) * z * (1 - z)
    wind = profile * np.stack([np.ones_like(y), 0.5 - z, y - 0.5])
    inertia = skfem.BilinearForm(lambda u, v, w: dot(wind, grad(u)) * v + u * v / step).assemble(velocity)
    return flow(viscosity * laplacian(velocity) + inertia, velocity, pressure)


def stabilised(shape: Shape = duct, size: float = 0.04) -> Problem:
    """Stokes flow on equal-order elements, with Brezzi and Pitkäranta's term."""
    basis = skfem.Basis(meshed(shape, size), skfem.ElementTetP1())
    C = skfem.BilinearForm(lambda u, v, w: w.h**2 / 12 * dot(grad(u), grad(v))).assemble(basis)
    return flow(laplacian(basis), basis, basis, C)


def random_field(mesh: skfem.Mesh, decades: float, seed: int) -> np.ndarray:
    """A smooth log-normal value for each cell, with so many decades for a standard deviation."""
    noise = gaussian_filter(np.random.default_rng(seed).standard_normal((48,) * mesh.dim()), 2)
    centres = mesh.p[:, mesh.t].mean(1)
    cells = (47 * (centres - centres.min(1)[:, None]) / np.ptp(centres, axis=1)[:, None]).astype(int)
    return 10 ** (decades * noise[tuple(cells)] / noise.std())[:, None]


def darcy(shape: Shape = bracket, size: float = 0.052, decades: float = 1.0, seed: int = 0) -> Problem:
    """Darcy flow in mixed form, on Raviart-Thomas elements. Only the face x = 0 is open."""
    mesh = meshed(shape, size)
    flux = skfem.Basis(mesh, skfem.ElementTetRT0())
    permeability = random_field(mesh, decades, seed)
    A = skfem.BilinearForm(lambda u, v, w: dot(u, v) / permeability).assemble(flux)
    B = skfem.BilinearForm(lambda u, q, w: div(u) * q).assemble(flux, flux.with_element(skfem.ElementTetP0()))
    return saddle(A, B, None, flux.get_dofs(mesh.facets_satisfying(lambda x: x[0] > 1e-9, True)).all())


def consolidation(shape: Shape = bracket, size: float = 0.11, permeability: float = 1e-4) -> Problem:
    """Biot's poroelasticity: one implicit step for the displacement and the pressure."""
    displacement, pressure = taylor_hood(meshed(shape, size))
    fixed = np.flatnonzero(np.repeat(displacement.doflocs[0] < 1e-9, 3))
    drained = 3 * displacement.N + np.flatnonzero(pressure.doflocs[0] > 4 - 1e-9)
    C = permeability * laplacian(pressure) + 1e-3 * mass(pressure)
    B = divergence(displacement, pressure)
    return saddle(solid(displacement)["A"], B, C, np.append(fixed, drained), 3)


def tied(cells: tuple[int, ...] = (50, 24, 24)) -> Problem:
    """Two held blocks, whose far faces are tied node to node by Lagrange multipliers."""
    basis = bricks(cells, cells)
    K = solid(basis)["A"]
    face = np.flatnonzero(np.repeat(basis.doflocs[0] > cells[0] - 1e-9, 3))
    pick = sp.identity(K.shape[0], format="csr")[face]
    return saddle(sp.block_diag([K, 10 * K], "csr"), sp.hstack([pick, -pick], "csr"), components=3)


def renumbered(A: sp.spmatrix) -> Problem:
    """With neighbours close together. A's pattern need not be symmetric."""
    order = reverse_cuthill_mckee(sp.csr_matrix(abs(A) + abs(A.T)), True)
    return {"A": sp.csr_matrix(A)[order][:, order]}


def transport(shape: Shape = sheet, size: float = 0.0065, diffusivity: float = 1e-5) -> Problem:
    """A steady vortex that carries a tracer, with streamline diffusion."""
    basis = skfem.Basis(meshed(shape, size, 2), skfem.ElementTriP1())
    x, y = np.pi * basis.global_coordinates().value
    wind = np.stack([np.sin(x / 4) * np.cos(y / 2), -0.5 * np.cos(x / 4) * np.sin(y / 2)])
    speed = np.hypot(*wind) + 1e-3
    form = skfem.BilinearForm(lambda u, v, w: dot(wind, grad(u)) * (v + w.h / 2 / speed * dot(wind, grad(v))))
    return renumbered(held(form.assemble(basis) + diffusivity * laplacian(basis), basis.get_dofs().all()))


def acoustics(shape: Shape = duct, size: float = 0.027, wavenumber: float = 9.0) -> Problem:
    """The real Helmholtz equation, a little above the duct's first resonances."""
    basis = skfem.Basis(meshed(shape, size), skfem.ElementTetP1())
    return renumbered(held(laplacian(basis) - wavenumber**2 * mass(basis), basis.get_dofs().all()))


PROBLEMS: dict[str, Callable[..., Problem]] = {
    "stokes": stokes,
    "stabilised": stabilised,
    "sinkers": sinkers,
    "navier-stokes": navier_stokes,
    "unsteady": partial(navier_stokes, viscosity=1e-3, step=0.02),
    "darcy": darcy,
    "consolidation": consolidation,
    "tied": tied,
    "transport": transport,
    "acoustics": acoustics,
}
RESIZED: dict[str, Callable[..., Problem]] = {
    "stokes-coarse": partial(stokes, size=0.13),
    "stokes-fine": partial(stokes, size=0.06),
    "darcy-coarse": partial(darcy, size=0.113),
    "consolidation-coarse": partial(consolidation, size=0.175),
    "consolidation-fine": partial(consolidation, size=0.075),
}
# The second of each pair has about eight times the unknowns of the first.
PAIRS = {
    "stokes": ("stokes-coarse", "stokes-fine"),
    "darcy": ("darcy-coarse", "darcy"),
    "consolidation": ("consolidation-coarse", "consolidation-fine"),
}

if __name__ == "__main__":
    store(PROBLEMS | RESIZED, sys.argv[1:])
