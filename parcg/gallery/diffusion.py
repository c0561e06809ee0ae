"""−∇·(κ∇u) = f on a box with u = 0 around it: 5- and 7-point stencils with unit spacing."""

from typing import Any

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.errors import real_number, whole_number
from parcg.gallery.grid import Grid
from parcg.matrix.matrix import Matrix
from parcg.parallel.mpi import MPI
from parcg.parallel.noise import log_uniform


def poisson2d(n: Any, *, comm: MPI.Intracomm | None = None) -> Matrix:
    """The Laplacian (4, −1) on n×n points, or on (nx, ny)."""
    return _diffusion(Grid(n, 2, comm), 1.0, 1.0, 0)


def poisson3d(n: Any, *, comm: MPI.Intracomm | None = None) -> Matrix:
    """The Laplacian (6, −1) on n×n×n points, or on (nx, ny, nz)."""
    return _diffusion(Grid(n, 3, comm), 1.0, 1.0, 0)


def diffusion2d(
    n: Any,
    *,
    contrast: float = 10.0,
    anisotropy: float = 1.0,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
) -> Matrix:
    """Diffusion on n×n points, with a random κ from 1 to `contrast` on each face.

    κ is log-uniform, and along the first axis it is multiplied by `anisotropy`.
    """
    return _diffusion(Grid(n, 2, comm), contrast, anisotropy, seed)


def diffusion3d(
    n: Any,
    *,
    contrast: float = 10.0,
    anisotropy: float = 1.0,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
) -> Matrix:
    """Diffusion on n×n×n points, with the options of `diffusion2d`."""
    return _diffusion(Grid(n, 3, comm), contrast, anisotropy, seed)


def star(dimensions: int) -> Indices:
    """The offsets of a point and its nearest neighbours, in the order of their numbers."""
    axes = np.eye(dimensions, dtype=int)
    return np.hstack([-axes[:, ::-1], np.zeros((dimensions, 1), int), axes])


def _diffusion(grid: Grid, contrast: float, anisotropy: float, seed: int) -> Matrix:
    with grid.mpi.together():
        contrast, seed = real_number(contrast, "contrast", 1.0), whole_number(seed, "seed")
        anisotropy = real_number(anisotropy, "anisotropy", 1e-300)
    grid.mpi.require_same(contrast=contrast, anisotropy=anisotropy, seed=seed)
    centre = len(grid.sides)

    def stencil(at: Indices) -> Vector:
        values = np.zeros((at.shape[1], 2 * centre + 1))
        for axis, along in enumerate(np.eye(centre, dtype=int)):
            # A face is known by its axis and by the point above it.
            for slot, above in ((centre - 1 - axis, at), (centre + 1 + axis, at + along[:, None])):
                kappa = log_uniform(contrast, seed, axis, *above) if contrast > 1 else 1.0
                values[:, slot] = -kappa * (anisotropy if axis == 0 else 1.0)
                values[:, centre] -= values[:, slot]
        return values[:, None, :, None]

    return grid.assemble(star(centre), stencil)
