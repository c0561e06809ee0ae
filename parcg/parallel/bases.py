"""Small sets of distributed vectors."""

from typing import Any

import numpy as np

from parcg.arrays import Vector, as_array
from parcg.errors import InputError
from parcg.kernels.vectors import axpy
from parcg.parallel.layout import Layout

_DEPENDENT = 1e-10


def given_vectors(given: Any, layout: Layout, name: str) -> list[Vector]:
    """This rank's entries of "constant", one vector, a list of vectors, or an array's columns."""
    mpi = layout.mpi
    with mpi.together():
        if isinstance(given, str):
            if given != "constant":
                raise InputError(f'{name} must be "constant" or vectors, not {given!r}')
            given = np.ones(layout.count)
        array = as_array(given, name)
        if array.ndim not in (1, 2):
            raise InputError(f"{name} must be one vector, a list of them, or an array with one a column")
    if mpi.any(array.ndim == 1 or isinstance(given, list | tuple) or len(array) != layout.count):
        vectors = list(np.atleast_2d(array))
    else:
        vectors = list(array.T)
    mpi.require_same(**{f"the number of vectors in {name}": len(vectors)})
    return [layout.checked_vector(vector, name, finite=True) for vector in vectors]


def project_out(basis: list[Vector], v: Vector, layout: Layout) -> None:
    """Make v orthogonal to an orthonormal basis: twice, since the first pass leaves its own rounding."""
    for u in 2 * basis:
        axpy(-layout.dot(u, v), u, v)


def orthonormal(vectors: list[Vector], layout: Layout) -> list[Vector]:
    """A basis of their span."""
    basis: list[Vector] = []
    for vector in vectors:
        project_out(basis, v := vector / (layout.norm(vector) or 1.0), layout)
        if (length := layout.norm(v)) > _DEPENDENT:
            basis.append(v / length)
    return basis
