"""The null space of a singular matrix."""

import math
from typing import Any

import numpy as np

from parcg.arrays import EPSILON, Vector
from parcg.errors import InputError
from parcg.matrix.linear_map import LinearMap
from parcg.methods.guards import NULL
from parcg.parallel.bases import given_vectors, orthonormal, project_out
from parcg.parallel.noise import random_vector


def checked_norm(b_norm: float) -> float:
    if math.isinf(b_norm):
        raise InputError("the norm of b overflows: scale the system down")
    return b_norm


class NullSpace:
    """An orthonormal basis of vectors that both A and Aᴴ send to zero."""

    def __init__(self, given: Any, A: LinearMap) -> None:
        self._layout = layout = A.columns
        vectors, probe = given_vectors(given, layout, "nullspace"), random_vector(layout)
        self.dtype = np.result_type(A.dtype, *vectors)
        typical = layout.norm(A @ probe) / (layout.norm(probe) or 1.0)
        for k, vector in enumerate(vectors):
            v = vector.astype(self.dtype) / (layout.norm(vector) or 1.0)
            for side in (A,) if A.operator.asymmetry is None else (A, A.H):
                if (image := layout.norm(side @ v)) > NULL * typical and layout.size > 1:
                    raise InputError(
                        f"nullspace vector {k} is not in the null space of {'A' if side is A else 'Aᴴ'}: its "
                        f"product has the norm {image:.3g}, and a random vector's {typical:.3g}"
                    )
        self._basis = orthonormal([vector.astype(self.dtype) for vector in vectors], layout)

    def in_range(self, b: Vector) -> Vector:
        """The part of b in the range of A, which is zero if only rounding is left."""
        norm = checked_norm(self._layout.norm(b))
        self.project(b := b.copy())
        return b if self._layout.norm(b) > 4 * EPSILON * norm else np.zeros_like(b)

    def project(self, v: Vector) -> None:
        """Take the null space out of v."""
        project_out(self._basis, v, self._layout)
