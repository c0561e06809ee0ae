"""An orthogonal basis that grows by one vector at a time, with two reductions each."""

from math import sqrt

import numpy as np

from parcg.arrays import Vector
from parcg.kernels import bases
from parcg.methods.system import System


class Basis:
    """Modified Gram-Schmidt in two passes (Świrydowicz and others 2020).

    One pass takes the inner products with the new vector, and with the one before it. The latter show the
    orthogonality that has been lost, and correct the former. The rows of `V` are left with their `norms`.
    """

    def __init__(self, system: System, size: int) -> None:
        self._system, self.V, self.norms = system, system.vectors(size), np.ones(size)
        self._gram = np.eye(size, dtype=system.dtype)

    def begin(self, r: Vector) -> float:
        """Make r the first vector. Returns its norm."""
        self.V[0] = r
        self.norms[0] = norm = self._system.norm(r)
        return norm

    def orthogonalise(self, k: int) -> Vector:
        """V[k] is an image of V[k − 1]. Returns the image of that over its norm, in the orthonormal basis."""
        V, norms, gram = self.V, self.norms, self._gram
        bases.project(V, k, V[k - 1], V[k], sums := np.zeros((k + 3, 2), V.dtype))
        lost, h = (self._system.mpi.sum_array(sums[:k]) / (norms[:k, None] * norms[k - 1])).T
        gram[k - 1, : k - 1] = lost[:-1].conj()
        h = np.linalg.solve(gram[:k, :k], h) if np.isfinite(sums := h + lost).all() else sums
        weights = np.append(-h * norms[k - 1] / norms[:k], np.zeros(3))
        squares = bases.add_combination(V, k, weights, 1 / norms[k - 1], V[k])
        norms[k] = sqrt(self._system.mpi.sums(squares)[0])
        return np.append(h, norms[k])
