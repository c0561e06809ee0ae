"""Small sets of distributed vectors, such as null spaces: input checks and orthogonalisation."""

from typing import Any

import numpy as np

from parcg.arrays import Vector, as_array
from parcg.errors import InputError
from parcg.kernels.vectors import axpy
from parcg.parallel.layout import Layout

_DEPENDENT = 1e-10  # a unit vector is dropped if orthogonalisation leaves less than this of it


def given_vectors(given: Any, layout: Layout, name: str) -> list[Vector]:
    """Check the user's vectors: "constant", one vector, a list of vectors, or an array of columns."""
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
    """Make v orthogonal to an orthonormal basis, which must be real if v is.

    This is classical Gram-Schmidt, so that several dot products share a reduction, done twice for stability.
    """
    dots, width = (layout.complex_dots, 3) if v.dtype.kind == "c" else (layout.real_dots, 6)
    for first in 2 * [*range(0, len(basis), width)]:
        group = basis[first : first + width]
        for u, product in zip(group, dots(*((u, v) for u in group)), strict=True):
            axpy(-product, u, v)


def orthonormal(vectors: list[Vector], layout: Layout) -> list[Vector]:
    """An orthonormal basis of the span of the vectors."""
    basis: list[Vector] = []
    for vector in vectors:
        v = vector / (layout.norms(vector)[0] or 1.0)
        project_out(basis, v, layout)
        length = layout.norms(v)[0]
        if length > _DEPENDENT:
            basis.append(v / length)
    return basis
