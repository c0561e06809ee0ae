"""A symmetric indefinite problem."""

import numpy as np

from parcg.errors import real_number
from parcg.gallery.diffusion import star
from parcg.gallery.grid import Grid, Sides
from parcg.matrix.matrix import Matrix
from parcg.parallel.mpi import MPI


def helmholtz2d(
    n: Sides, *, wavenumber: float = 10.0, boxes: bool = False, comm: MPI.Intracomm | None = None
) -> Matrix:
    """The Helmholtz operator h²(−Δ − k²) on the unit square, with zero Dirichlet boundary conditions.

    Parameters
    ----------
    n : int or tuple of int
        The interior grid points along each side, or (nx, ny).
    wavenumber : float
        The wavenumber k.
    boxes : bool
        If True, each rank builds a box of the grid instead of a slab. The rows are then numbered box by box,
        and `coordinates` gives each node's place in the grid.
    comm : MPI.Intracomm, optional
        The default is COMM_WORLD.

    Returns
    -------
    Matrix
        Symmetric, and indefinite for k > 4.45.

    Raises
    ------
    InputError
        If an argument is out of range, or the matrix is too large for the memory.

    Examples
    --------
    >>> import parcg
    >>> parcg.gallery.helmholtz2d(4, wavenumber=5).shape
    (16, 16)
    """
    grid = Grid(n, 2, comm, boxes=boxes)
    grid.mpi.require_same(wavenumber=wavenumber)
    kh = real_number(wavenumber, "wavenumber") / (grid.sides[0] + 1)
    stencil = np.array([-1, -1, 4 - kh * kh, -1, -1.0])[None, :, None]
    return grid.assemble(star(2), lambda at: stencil)
