"""A symmetric indefinite problem."""

from typing import Any

import numpy as np

from parcg.errors import real_number
from parcg.gallery.diffusion import star
from parcg.gallery.grid import Grid
from parcg.matrix.matrix import Matrix
from parcg.parallel.mpi import MPI


def helmholtz2d(n: Any, *, wavenumber: float = 10.0, comm: MPI.Intracomm | None = None) -> Matrix:
    """h²(−Δ − k²) on n×n points inside the unit square, with u = 0 around it. Indefinite for k > 4.45."""
    grid = Grid(n, 2, comm)
    grid.mpi.require_same(wavenumber=wavenumber)
    kh = real_number(wavenumber, "wavenumber") / (grid.sides[0] + 1)
    stencil = np.array([-1, -1, 4 - kh * kh, -1, -1.0])[None, :, None]
    return grid.assemble(star(2), lambda at: stencil)
