"""Near null spaces."""

from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parcg.arrays import Vector, as_array
from parcg.errors import InputError
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.partition import node_points
from parcg.parallel.bases import given_vectors, orthonormal
from parcg.parallel.layout import Layout
from parcg.preconditioners.amg.structural import structural_modes


def rigid_body_modes(coordinates: ArrayLike) -> Vector:
    """The translations and rotations of this rank's nodes: the near null space of elasticity. Not collective.

    Parameters
    ----------
    coordinates : array_like
        A row for each node, with 2 or 3 columns. A node's displacements must be consecutive rows of the
        matrix.

    Returns
    -------
    ndarray
        A row for each unknown and a column for each mode: 3 in two dimensions, and 6 in three.

    Raises
    ------
    InputError
        If the coordinates are complex, or have another shape.

    Examples
    --------
    >>> import parcg
    >>> parcg.preconditioners.rigid_body_modes([[2.0, 3.0]]).tolist()
    [[1.0, 0.0, -3.0], [0.0, 1.0, 2.0]]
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


def near_nullspace_of(A: ParOperator) -> Any:
    """The matrix's own, or else the rigid-body modes from its coordinates, or None. Collective."""
    mpi = A.rows.mpi
    has_modes, has_coordinates = mpi.sums(A.near_nullspace is not None, A.coordinates is not None)
    if has_modes or not has_coordinates:
        return A.near_nullspace
    points, m = node_points(A)
    varying = points
    if m in (2, 3) and points.shape[1] == 3:  # meshers write three coordinates even in 2D
        ends = mpi.max_array(np.hstack([points, -points]).max(axis=0, initial=-np.inf))
        varying = points[:, ends[:3] > -ends[3:]]
    if (modes := structural_modes(A, varying, m)) is not None:
        return modes
    return next((rigid_body_modes(each) for each in (points, varying) if each.shape[1] == m in (2, 3)), None)


def has_near_nullspace(A: ParOperator) -> bool:
    """Whether `near_nullspace_of` gives one on any rank. Collective."""
    return A.rows.mpi.any(near_nullspace_of(A) is not None)


def nodal_modes(given: Any, layout: Layout, m: int, dtype: np.dtype) -> Vector:
    """An orthonormal basis, of shape (nodes, m, modes). By default, of constant vectors. Collective."""
    if given is None:
        return np.broadcast_to(np.eye(m, dtype=dtype), (layout.count // m, m, m))
    vectors = given_vectors(given, layout, "near_nullspace")
    if vectors and vectors[0].dtype.kind == "c" and dtype.kind != "c":
        vectors = [part for vector in vectors for part in (vector.real, vector.imag)]
    basis = orthonormal([vector.astype(dtype) for vector in vectors], layout)
    if not basis:
        raise InputError("near_nullspace has no vector but zero")
    return np.column_stack(basis).reshape(-1, m, len(basis))
