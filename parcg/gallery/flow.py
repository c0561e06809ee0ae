"""Problems from fluid flow: one unsymmetric, and one a saddle point."""

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.errors import real_number
from parcg.gallery.diffusion import star
from parcg.gallery.grid import Grid, Sides
from parcg.matrix.matrix import Matrix
from parcg.parallel.mpi import MPI

_SOUTH, _WEST, _CENTRE, _EAST, _NORTH = range(5)
_LAPLACIAN = np.array([-1, -1, 4, -1, -1.0])


def convection2d(
    n: Sides, *, peclet: float = 100.0, boxes: bool = False, comm: MPI.Intracomm | None = None
) -> Matrix:
    """Convection-diffusion, h²(−Δ + peclet·w·∇), on the unit square by upwind differences.

    The wind w = (1 − 2y, 2x − 1) turns about the centre, and u = 0 on the boundary.

    Parameters
    ----------
    n : int or tuple of int
        The interior grid points along each side, or (nx, ny).
    peclet : float
        The Péclet number: the strength of convection against diffusion.
    boxes : bool
        If True, each rank builds a box of the grid instead of a slab. The rows are then numbered box by box,
        and `coordinates` gives each node's place in the grid.
    comm : MPI.Intracomm, optional
        The default is COMM_WORLD.

    Returns
    -------
    Matrix
        Unsymmetric.

    Raises
    ------
    InputError
        If an argument is out of range, or the matrix is too large for the memory.

    Examples
    --------
    >>> import parcg
    >>> parcg.gallery.convection2d(4, peclet=10).shape
    (16, 16)
    """
    grid = Grid(n, 2, comm, boxes=boxes)
    grid.mpi.require_same(peclet=peclet)
    peclet = real_number(peclet, "peclet")
    spacing = 1 / (np.array(grid.sides)[:, None] + 1)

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


def stokes2d(n: Sides, *, boxes: bool = False, comm: MPI.Intracomm | None = None) -> Matrix:
    """Stokes flow on a staggered grid.

    Each cell has u on its east face, v on its north face, and p. The west and south walls are closed,
    and the pressure beyond the other two is zero, so the matrix is not singular.

    Parameters
    ----------
    n : int or tuple of int
        The cells along each side, or (nx, ny).
    boxes : bool
        If True, each rank builds a box of the grid instead of a slab. The rows are then numbered box by box,
        and `coordinates` gives each node's place in the grid.
    comm : MPI.Intracomm, optional
        The default is COMM_WORLD.

    Returns
    -------
    Matrix
        A symmetric saddle-point matrix with block size 3, and no diagonal in the pressure rows.

    Raises
    ------
    InputError
        If an argument is out of range, or the matrix is too large for the memory.

    Examples
    --------
    >>> import parcg
    >>> parcg.gallery.stokes2d(4).shape
    (48, 48)
    """
    u, v, p = range(3)
    stencil = np.zeros((3, 5, 3))
    for velocity, behind, ahead in ((u, _WEST, _EAST), (v, _SOUTH, _NORTH)):
        stencil[velocity, :, velocity] = _LAPLACIAN
        stencil[velocity, [_CENTRE, ahead], p] = stencil[p, [_CENTRE, behind], velocity] = -1, 1
    grid = Grid(n, 2, comm, unknowns=3, boxes=boxes)
    return grid.assemble(star(2), lambda at: stencil, keep_zeros=False)
