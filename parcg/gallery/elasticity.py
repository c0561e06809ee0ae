"""Linear elasticity on a box of trilinear cubes, clamped on one face."""

from itertools import product

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.errors import InputError, real_number, whole_number
from parcg.gallery.grid import Grid, Sides
from parcg.matrix.matrix import Matrix
from parcg.parallel.mpi import MPI
from parcg.parallel.noise import log_uniform
from parcg.preconditioners import rigid_body_modes

# A cube's corners and a node's neighbours, ordered like the grid's points: the first axis runs fastest.
_CORNERS = np.array(list(product((0, 1), repeat=3)))[:, ::-1]
_OFFSETS = np.array(list(product((-1, 0, 1), repeat=3)))[:, ::-1]


def elasticity3d(
    n: Sides,
    *,
    poisson_ratio: float = 0.3,
    contrast: float = 1.0,
    seed: int = 0,
    boxes: bool = False,
    comm: MPI.Intracomm | None = None,
) -> Matrix:
    """The stiffness matrix of linear elasticity on a box of trilinear unit cubes, clamped on one face.

    Parameters
    ----------
    n : int or tuple of int
        The free nodes along each side, or (nx, ny, nz), with nx and ny at least 2. A further layer below the
        lowest is clamped.
    poisson_ratio : float
        At least 0, and below 0.5.
    contrast : float
        Each cube's Young's modulus is log-uniform from 1 to this.
    seed : int
        The seed for the random moduli.
    boxes : bool
        If True, each rank builds a box of the grid instead of a slab. The rows are then numbered box by box,
        and `coordinates` gives each node's place in the grid.
    comm : MPI.Intracomm, optional
        The default is COMM_WORLD.

    Returns
    -------
    Matrix
        Symmetric positive definite, with block size 3 and the rigid-body modes as its near null space.

    Raises
    ------
    InputError
        If an argument is out of range, or the matrix is too large for the memory.

    Examples
    --------
    >>> import parcg
    >>> A = parcg.gallery.elasticity3d(3)
    >>> A.shape, A.block_size, A.near_nullspace.shape[1]
    ((81, 81), 3, 6)
    """
    grid = Grid(n, 3, comm, unknowns=3, boxes=boxes)
    with grid.mpi.together():
        contrast = real_number(contrast, "contrast", 1.0)
        seed = whole_number(seed, "seed")
        if real_number(poisson_ratio, "poisson_ratio") >= 0.5:
            raise InputError(f"poisson_ratio must be below 0.5, not {poisson_ratio}")
        if min(grid.sides[:2]) < 2:
            raise InputError("elasticity3d needs at least 2 nodes along each of the first two axes")
    grid.mpi.require_same(poisson_ratio=poisson_ratio, contrast=contrast, seed=seed)
    cube = _cube_stiffness(poisson_ratio)
    lowest, highest = np.array([[0], [0], [-1]]), np.array(grid.sides)[:, None] - 2

    def stencil(at: Indices) -> Vector:
        values = np.zeros((at.shape[1], 3, 27, 3))
        for a, corner in enumerate(_CORNERS):  # the cubes in which this node is corner a
            origin = at - corner[:, None]
            exists = np.all((origin >= lowest) & (origin <= highest), axis=0)
            modulus = exists * log_uniform(contrast, seed, *origin)
            for b, slot in enumerate((_CORNERS - corner + 1) @ (1, 3, 9)):
                values[:, :, slot, :] += modulus[:, None, None] * cube[a, :, b, :]
        return values

    A = grid.assemble(_OFFSETS.T, stencil)
    A.near_nullspace = rigid_body_modes(grid.coordinates(grid.own_points()).T)
    return A


def _cube_stiffness(nu: float) -> Vector:
    """K[a, i, b, j] for a unit cube with a unit Young's modulus, by 2×2×2 Gauss points."""
    lame, shear = nu / ((1 + nu) * (1 - 2 * nu)), 1 / (2 * (1 + nu))
    points = 0.5 + (_CORNERS - 0.5) / np.sqrt(3)
    # The trilinear shape functions' factors, indexed by Gauss point, corner and axis.
    shape_factors = np.where(_CORNERS, points[:, None, :], 1 - points[:, None, :])
    gradients = (2 * _CORNERS - 1) * shape_factors.prod(axis=2, keepdims=True) / shape_factors
    products = np.einsum("qai,qbj->aibj", gradients, gradients) / 8
    laplacian = np.einsum("akbk,ij->aibj", products, np.eye(3))
    stiffness = lame * products + shear * (products.transpose(0, 3, 2, 1) + laplacian)
    return (stiffness + stiffness.transpose(2, 3, 0, 1)) / 2
