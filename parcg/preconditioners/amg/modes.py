"""Near null spaces."""

from itertools import combinations
from typing import Any

import numpy as np

from parcg.arrays import Vector, as_array
from parcg.errors import InputError


def rigid_body_modes(coordinates: Any) -> Vector:
    """The translations and rotations of this rank's nodes, as the columns of a near null space.

    `coordinates` has a row for each node, and 2 or 3 columns. A node's displacements must be
    consecutive rows of the matrix.
    """
    points = as_array(coordinates, "coordinates")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or points.dtype.kind == "c":
        raise InputError(f"coordinates must be real, of shape (nodes, 2) or (nodes, 3), not {points.shape}")
    count, dimensions = points.shape
    planes = list(combinations(range(dimensions), 2))
    modes = np.zeros((count, dimensions, dimensions + len(planes)))
    modes[:, :, :dimensions] = np.eye(dimensions)
    for column, (a, b) in enumerate(planes, dimensions):
        modes[:, a, column], modes[:, b, column] = -points[:, b], points[:, a]
    return modes.reshape(count * dimensions, modes.shape[2])
