"""The null space of a singular matrix."""

from typing import Any

import numpy as np

from parcg.arrays import Vector, as_array
from parcg.errors import InputError
from parcg.kernels.vectors import axpy
from parcg.matrix.linear_map import LinearMap
from parcg.parallel.layout import Layout
from parcg.parallel.noise import random_vector

_NULL = 1e-6  # ‖Av‖ for a null vector, beside that for a random one
_DEPENDENT = 1e-10


def given_vectors(given: Any, layout: Layout, name: str) -> list[Vector]:
    """This rank's entries of "constant", one vector, a list of vectors, or an array's columns."""
    team = layout._team
    with team.together():
        if isinstance(given, str):
            if given != "constant":
                raise InputError(f'{name} must be "constant" or vectors, not {given!r}')
            given = np.ones(layout._count)
        array = as_array(given, name)
        if array.ndim not in (1, 2):
            raise InputError(f"{name} must be one vector, a list of them, or an array with one a column")
    if team.any(array.ndim == 1 or isinstance(given, list | tuple) or len(array) != layout._count):
        vectors = list(np.atleast_2d(array))
    else:
        vectors = list(array.T)
    team.require_same(**{f"the number of vectors in {name}": len(vectors)})
    return [layout._vector(vector, name, finite=True) for vector in vectors]


class NullSpace:
    """An orthonormal basis of vectors that both A and Aᴴ send to zero."""

    def __init__(self, given: Any, A: LinearMap) -> None:
        self._layout = layout = A.columns
        self.basis: list[Vector] = []
        vectors, probe = given_vectors(given, layout, "nullspace"), random_vector(layout)
        self.dtype = np.result_type(A.dtype, *vectors)
        typical = layout.norm(A @ probe) / (layout.norm(probe) or 1.0)
        for k, vector in enumerate(vectors):
            v = vector.astype(self.dtype) / (layout.norm(vector) or 1.0)
            for side in (A,) if A._action.asymmetry is None else (A, A.H):
                if (image := layout.norm(side @ v)) > _NULL * typical and layout.size > 1:
                    raise InputError(
                        f"nullspace vector {k} is not in the null space of {'A' if side is A else 'Aᴴ'}: its "
                        f"product has the norm {image:.3g}, and a random vector's {typical:.3g}"
                    )
            self.project(v)
            if (length := layout.norm(v)) > _DEPENDENT:
                self.basis.append(v / length)

    def project(self, v: Vector) -> None:
        """Take the null space out of v: twice, since the first pass leaves its own rounding there."""
        for u in 2 * self.basis:
            axpy(-self._layout.dot(u, v), u, v)
