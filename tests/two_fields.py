"""Small saddle points by finite elements, with each row's field and point."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.csgraph import reverse_cuthill_mckee
from skfem.helpers import div, dot, grad


class System(NamedTuple):
    A: sp.csr_array
    fields: np.ndarray
    points: np.ndarray | None = None

    def interleaved(self):
        """With each pressure after the velocities at its point, as a parallel code numbers them."""
        order = np.lexsort((self.fields, *self.points.T))
        return System(self.A[order][:, order], self.fields[order], self.points[order])

    def scattered(self):
        order = reverse_cuthill_mckee(sp.csr_matrix(self.A), True)
        return System(self.A[order][:, order], self.fields[order])


def form(integrand, *bases):
    return sp.csr_array(skfem.BilinearForm(integrand).assemble(*bases))


def stiffness(basis):
    return form(lambda u, v, _: dot(grad(u), grad(v)), basis)


def mass(basis):
    return form(lambda u, v, _: u * v, basis)


def strain(basis):
    """2ε(u):ε(v), for two components of a scalar basis."""
    return sum(
        sp.kron(
            form(lambda u, v, _, a=a, b=b: grad(v)[a] * grad(u)[b], basis),
            np.eye(2) * (a == b) + np.outer(np.eye(2)[b], np.eye(2)[a]),
        )
        for a, b in np.ndindex(2, 2)
    )


def divergence(velocity, pressure):
    parts = (form(lambda u, q, _, a=a: -grad(u)[a] * q, velocity, pressure) for a in range(2))
    return sum(sp.kron(part, np.eye(2)[[a]]) for a, part in enumerate(parts))


def with_unit_rows(A, fixed, clears_columns=True):
    free = np.ones(A.shape[0])
    free[fixed] = 0.0
    A = sp.diags_array(free) @ A @ sp.diags_array(free if clears_columns else np.ones(len(free)))
    return sp.csr_array(A + sp.diags_array(1 - free))


def rectangle(n, length=1):
    return skfem.MeshTri.init_tensor(np.linspace(0, length, length * n + 1), np.linspace(0, 1, n + 1))


def _system(velocity, pressure, blocks, fixed, clears_columns=True):
    A = with_unit_rows(sp.block_array(blocks, format="csr"), fixed, clears_columns)
    fields = np.repeat([0, 1], [2 * velocity.N, pressure.N])
    return System(A, fields, np.vstack([np.repeat(velocity.doflocs.T, 2, axis=0), pressure.doflocs.T]))


@cache
def flow(
    n=10,
    length=1,
    viscosity=1.0,
    wind=0.0,
    step=np.inf,
    outlet="open",
    stress=False,
    penalty=0.0,
    stabilised=0,
    clears_columns=True,
):
    """Taylor-Hood, or equal order if `stabilised` gives the sign of the continuity equation.

    The `outlet` is "open", "closed", or "pinned", which is closed with one pressure fixed.
    """
    element = skfem.ElementTriP1() if stabilised else skfem.ElementTriP2()
    velocity = skfem.Basis(rectangle(n, length), element, intorder=4)
    pressure = velocity.with_element(skfem.ElementTriP1())
    x, y = 2 * velocity.global_coordinates() - 1
    vortex = wind * np.stack([y * (1 - x**2), -x * (1 - y**2)])
    F = sp.kron(form(lambda u, v, _: (dot(vortex, grad(u)) + u / step) * v, velocity), np.eye(2))
    F = F + viscosity * (strain(velocity) if stress else sp.kron(stiffness(velocity), np.eye(2)))
    B = divergence(velocity, pressure)
    C = stiffness(pressure) / (12 * n**2) if stabilised else penalty * mass(pressure)
    walls = velocity.get_dofs().all()
    if outlet == "open":
        x, y = velocity.doflocs[:, walls]
        walls = walls[(x < length) | (y % 1 == 0)]
    fixed = [*(2 * walls), *(2 * walls + 1), *([2 * velocity.N + 7] if outlet == "pinned" else [])]
    sign = stabilised or 1
    return _system(velocity, pressure, [[F, B.T], [sign * B, -sign * C]], fixed, clears_columns)


@cache
def consolidation(n=10, length=1, permeability=1e-6, rollers=True):
    """Biot's equations, drained at the top. The solid is on rollers, or else is clamped at its left end."""
    solid = skfem.Basis(rectangle(n, length), skfem.ElementTriP2(), intorder=4)
    pressure = solid.with_element(skfem.ElementTriP1())
    x, y = solid.doflocs
    held = np.column_stack([x % length == 0, y == 0] if rollers else [x == 0, x == 0])
    fixed = np.flatnonzero(np.append(held, pressure.doflocs[1] == 1))
    B = divergence(solid, pressure)
    return _system(solid, pressure, [[strain(solid), B.T], [B, -permeability * stiffness(pressure)]], fixed)


@cache
def darcy(n=16):
    """Raviart-Thomas, with a permeability that varies a hundredfold."""
    flux = skfem.Basis(rectangle(n), skfem.ElementTriRT0())
    B = form(lambda u, q, _: div(u) * q, flux, flux.with_element(skfem.ElementTriP0()))
    F = form(lambda u, v, w: dot(u, v) * 10 ** (np.sin(7 * w.x[0]) * np.cos(5 * w.x[1])), flux)
    return System(sp.block_array([[F, B.T], [B, None]], format="csr"), np.repeat([0, 1], B.shape[::-1]))


def constrained(F, B):
    """F, with a multiplier for each row of B."""
    B = sp.csr_array(B)
    return System(sp.block_array([[F, B.T], [B, None]], format="csr"), np.repeat([0, 1], B.shape[::-1]))


@cache
def floating(n=24, constraint="boundary"):
    """A Laplacian that only its multipliers make regular: on the "boundary", or one for the "mean"."""
    basis = skfem.Basis(rectangle(n), skfem.ElementTriP1())
    if constraint == "mean":
        return constrained(stiffness(basis), mass(basis).sum(axis=0)[None])
    on_boundary = mass(skfem.FacetBasis(basis.mesh, basis.elem))
    return constrained(stiffness(basis), on_boundary[basis.get_dofs().all()])


def with_mean_pressure(system):
    """With one more multiplier, which sets the sum of the pressures."""
    return System(constrained(system.A, 1.0 * system.fields[None]).A, np.append(system.fields, 1))
