"""Problems from fluid flow: one unsymmetric, and one a saddle point."""

from typing import Any

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.errors import real_number
from parcg.gallery.diffusion import star
from parcg.gallery.grid import Grid
from parcg.matrix.matrix import Matrix
from parcg.parallel.mpi import MPI

_SOUTH, _WEST, _CENTRE, _EAST, _NORTH = range(5)
_LAPLACIAN = np.array([-1, -1, 4, -1, -1.0])


def convection2d(n: Any, *, peclet: float = 100.0, comm: MPI.Intracomm | None = None) -> Matrix:
    """h²(−Δ + peclet·w·∇) on n×n points inside the unit square, by upwind differences.

    The wind w = (1 − 2y, 2x − 1) turns about the centre, and u = 0 around the square.
    """
    grid = Grid(n, 2, comm)
    grid.mpi.require_same(peclet=peclet)
    peclet, spacing = real_number(peclet, "peclet"), 1 / (np.array(grid.sides)[:, None] + 1)

    def stencil(at: Indices) -> Vector:
        x, y = (at + 1) * spacing
        values = np.tile(_LAPLACIAN, (at.shape[1], 1))
        east, north = 1 - 2 * y, 2 * x - 1
        for upwind, wind in ((_WEST, east), (_EAST, -east), (_SOUTH, north), (_NORTH, -north)):
            flux = peclet * spacing[0] * np.maximum(wind, 0)
            values[:, upwind] -= flux
            values[:, _CENTRE] += flux
        return values[:, None, :, None]

    return grid.assemble(star(2), stencil)


def stokes2d(n: Any, *, comm: MPI.Intracomm | None = None) -> Matrix:
    """Stokes flow on n×n staggered cells: symmetric and indefinite, with no diagonal in the pressure rows.

    Each cell has u on its east face, v on its north face, and p. The west and south walls are closed,
    and the pressure beyond the other two is zero, so the matrix is not singular.
    """
    u, v, p = range(3)
    stencil = np.zeros((3, 5, 3))
    for velocity, behind, ahead in ((u, _WEST, _EAST), (v, _SOUTH, _NORTH)):
        stencil[velocity, :, velocity] = _LAPLACIAN
        stencil[velocity, [_CENTRE, ahead], p] = stencil[p, [_CENTRE, behind], velocity] = -1, 1
    grid = Grid(n, 2, comm, unknowns=3)
    return grid.assemble(star(2), lambda at: stencil, keep_zeros=False)
