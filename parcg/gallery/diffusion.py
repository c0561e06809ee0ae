"""−∇·(κ∇u) = f on a box with u = 0 around it: 5- and 7-point stencils with unit spacing."""

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.errors import real_number, whole_number
from parcg.gallery.grid import Grid, Sides
from parcg.matrix.matrix import Matrix
from parcg.parallel.mpi import MPI
from parcg.parallel.noise import log_uniform


def poisson2d(n: Sides, *, boxes: bool = False, comm: MPI.Intracomm | None = None) -> Matrix:
    """The 5-point Laplacian (4, −1), with zero Dirichlet boundary conditions.

    Parameters
    ----------
    n : int or tuple of int
        The interior grid points along each side, or (nx, ny).
    boxes : bool
        If True, each rank builds a box of the grid instead of a slab. The rows are then numbered box by box,
        and `coordinates` gives each node's place in the grid.
    comm : MPI.Intracomm, optional
        The default is COMM_WORLD.

    Returns
    -------
    Matrix
        Symmetric positive definite.

    Raises
    ------
    InputError
        If an argument is out of range, or the matrix is too large for the memory.

    Examples
    --------
    >>> import parcg
    >>> parcg.gallery.poisson2d((4, 3))
    <Matrix 12×12, 46 entries, float64>
    """
    return _diffusion(Grid(n, 2, comm, boxes=boxes), 1.0, 1.0, 0)


def poisson3d(n: Sides, *, boxes: bool = False, comm: MPI.Intracomm | None = None) -> Matrix:
    """The 7-point Laplacian (6, −1), with zero Dirichlet boundary conditions.

    Parameters
    ----------
    n : int or tuple of int
        The interior grid points along each side, or (nx, ny, nz).
    boxes : bool
        If True, each rank builds a box of the grid instead of a slab. The rows are then numbered box by box,
        and `coordinates` gives each node's place in the grid.
    comm : MPI.Intracomm, optional
        The default is COMM_WORLD.

    Returns
    -------
    Matrix
        Symmetric positive definite.

    Raises
    ------
    InputError
        If an argument is out of range, or the matrix is too large for the memory.

    Examples
    --------
    >>> import parcg
    >>> parcg.gallery.poisson3d(3)
    <Matrix 27×27, 135 entries, float64>
    """
    return _diffusion(Grid(n, 3, comm, boxes=boxes), 1.0, 1.0, 0)


def diffusion2d(
    n: Sides,
    *,
    contrast: float = 10.0,
    anisotropy: float = 1.0,
    seed: int = 0,
    boxes: bool = False,
    comm: MPI.Intracomm | None = None,
) -> Matrix:
    """−∇·(κ∇u) by a 5-point stencil, with a random κ on each face and zero Dirichlet boundary conditions.

    Parameters
    ----------
    n : int or tuple of int
        The interior grid points along each side, or (nx, ny).
    contrast : float
        κ is log-uniform from 1 to this.
    anisotropy : float
        The factor on κ along the first axis.
    seed : int
        The seed for the random κ.
    boxes : bool
        If True, each rank builds a box of the grid instead of a slab. The rows are then numbered box by box,
        and `coordinates` gives each node's place in the grid.
    comm : MPI.Intracomm, optional
        The default is COMM_WORLD.

    Returns
    -------
    Matrix
        Symmetric positive definite.

    Raises
    ------
    InputError
        If an argument is out of range, or the matrix is too large for the memory.

    Examples
    --------
    >>> import parcg
    >>> parcg.gallery.diffusion2d(4, contrast=1e3).shape
    (16, 16)
    """
    return _diffusion(Grid(n, 2, comm, boxes=boxes), contrast, anisotropy, seed)


def diffusion3d(
    n: Sides,
    *,
    contrast: float = 10.0,
    anisotropy: float = 1.0,
    seed: int = 0,
    boxes: bool = False,
    comm: MPI.Intracomm | None = None,
) -> Matrix:
    """−∇·(κ∇u) by a 7-point stencil, with a random κ on each face and zero Dirichlet boundary conditions.

    Parameters
    ----------
    n : int or tuple of int
        The interior grid points along each side, or (nx, ny, nz).
    contrast : float
        κ is log-uniform from 1 to this.
    anisotropy : float
        The factor on κ along the first axis.
    seed : int
        The seed for the random κ.
    boxes : bool
        If True, each rank builds a box of the grid instead of a slab. The rows are then numbered box by box,
        and `coordinates` gives each node's place in the grid.
    comm : MPI.Intracomm, optional
        The default is COMM_WORLD.

    Returns
    -------
    Matrix
        Symmetric positive definite.

    Raises
    ------
    InputError
        If an argument is out of range, or the matrix is too large for the memory.

    Examples
    --------
    >>> import parcg
    >>> parcg.gallery.diffusion3d(3, anisotropy=0.01).shape
    (27, 27)
    """
    return _diffusion(Grid(n, 3, comm, boxes=boxes), contrast, anisotropy, seed)


def star(dimensions: int) -> Indices:
    """The offsets of a star stencil, as columns, in the order of the grid's numbering."""
    axes = np.eye(dimensions, dtype=int)
    return np.hstack([-axes[:, ::-1], np.zeros((dimensions, 1), int), axes])


def _diffusion(grid: Grid, contrast: float, anisotropy: float, seed: int) -> Matrix:
    with grid.mpi.together():
        contrast = real_number(contrast, "contrast", 1.0)
        seed = whole_number(seed, "seed")
        anisotropy = real_number(anisotropy, "anisotropy", 1e-300)
    grid.mpi.require_same(contrast=contrast, anisotropy=anisotropy, seed=seed)
    dimensions = len(grid.sides)
    centre = dimensions  # the position of the point itself in the stencil

    def stencil(at: Indices) -> Vector:
        values = np.zeros((at.shape[1], 2 * dimensions + 1))
        for axis, along in enumerate(np.eye(dimensions, dtype=int)):
            # A face's κ is a hash of its axis and of the point above it, so both its points agree on it.
            for slot, above in ((centre - 1 - axis, at), (centre + 1 + axis, at + along[:, None])):
                kappa = log_uniform(contrast, seed, axis, *above) if contrast > 1 else 1.0
                values[:, slot] = -kappa * (anisotropy if axis == 0 else 1.0)
                values[:, centre] -= values[:, slot]
        return values[:, None, :, None]

    return grid.assemble(star(dimensions), stencil)
