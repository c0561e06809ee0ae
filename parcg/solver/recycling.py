"""Start each solve from the best combination of earlier solutions (Fischer 1998)."""

import numpy as np

from parcg.arrays import Vector
from parcg.kernels import bases
from parcg.matrix.kind import ProblemKind
from parcg.methods.system import System
from parcg.parallel.layout import Layout

_DEPENDENT = 1e-12  # an eigenvalue of the scaled Gram matrix that is rounding
_FADING = 0.3  # the weight of a solution beside the next one's, when not all can be kept
_SPARE = 3  # rows of padding, since the kernels take four at a time
_STRETCH = 512  # the entries of each row that they combine at a time


class Recycled:
    """At most so many vectors V, which span the recent solutions less their initial guesses.

    The best combination has the least error in the norm of A if that is definite. If not, it has the least
    residual, for which AV is kept too. The Gram matrix is measured, not assumed, so errors do not pile up.
    All methods are collective. Rank 0 does the small dense algebra, so that all ranks get the same bits.
    """

    def __init__(self, most: int, layout: Layout, dtype: np.dtype) -> None:
        self.dtype, self._mpi = dtype, layout.mpi
        with self._mpi.together():
            self._tests = self._V = np.empty((min(most, max(layout.size, 1) + 1), layout.count), dtype)
        self._gram = np.zeros((0, 0), dtype)
        self._solutions = np.zeros((0, 0), dtype)  # their coordinates in V, as columns, newest first
        self._weights = np.zeros(0, dtype)

    def follow_update(self) -> None:
        self._gram = self._gram[:0, :0]

    def guess(self, system: System, kind: ProblemKind, x0: Vector | None, r0: Vector) -> Vector | None:
        """x0, whose residual is r0, plus the best combination."""
        if kind is not ProblemKind.DEFINITE and self._tests is self._V:
            # This switch to the least residual is for good, since "auto" tries CG again at each refresh.
            with self._mpi.together():
                self._tests = np.empty((len(self._V), system.A.rows.count), self.dtype)
            self._gram = self._gram[:0, :0]
        count, known = len(self._solutions), len(self._gram)
        if not count:
            return x0
        products = self._products(system, known, count, r0)
        gram = np.pad(self._gram, (0, count - known))
        gram[:, known:] = products[:, :-1]
        self._gram = np.triu(gram) + np.triu(gram, 1).conj().T
        if not np.isfinite(products).all():
            self._gram, self._solutions, self._weights = gram[:0, :0], gram[:0, :0], self._weights[:0]
            return x0
        self._weights = self._mpi.on_first(lambda: _best_weights(self._gram, products[:, -1]))
        return self._combined(x0, system)

    def add(self, system: System, x0: Vector | None, guess: Vector | None, x: Vector, is_new: bool) -> None:
        """Keep the solution x, which came from `guess`. If it is not new, it is that guess."""
        count = len(self._solutions)
        self._solutions = np.column_stack([self._weights, self._solutions])[:, : 2 * len(self._V)]
        if not is_new:
            return
        if count == len(self._V):
            count, guess = self._compress(), self._combined(x0, system)
        new = np.subtract(x, 0.0 if guess is None else guess, out=self._V[count])
        if 0 < (length := system.A.columns.norm(new)) < np.inf:
            new /= length
            self._solutions = np.pad(self._solutions, ((0, 1), (0, 0)))
            self._solutions[-1, 0] = length

    def _products(self, system: System, known: int, count: int, r0: Vector) -> Vector:
        """The new columns of the Gram matrix, and last the test vectors times r0. A pass makes two."""
        products = np.zeros((count + _SPARE, count - known + 2), system.dtype)
        pair = [np.empty_like(r0), np.empty_like(r0)]
        for first in range(known, count + 1, 2):
            for j in range(first, min(first + 2, count)):
                system.A.multiply(self._V[j], pair[j - first])
                if self._tests is not self._V:
                    self._tests[j] = pair[j - first]
            u, w = (r0 if j >= count else pair[j - first] for j in (first, first + 1))
            bases.project(
                self._tests, min(first + 2, count), u, w, out := np.zeros((len(products), 2), r0.dtype)
            )
            products[:, first - known : first - known + 2] = out
        self._mpi.sums()  # raises an error that an Operator's own code has met
        return self._mpi.sum_array(np.ascontiguousarray(products[:count, :-1]))

    def _combined(self, x0: Vector | None, system: System) -> Vector:
        x = np.zeros(self._V.shape[1], system.dtype) if x0 is None else x0.astype(system.dtype)
        bases.add_combination(self._V, len(self._weights), np.pad(self._weights, (0, _SPARE)), 1.0, x)
        return x

    def _compress(self) -> int:
        """Make room for a quarter of the vectors, keeping the orthonormal ones that serve best."""
        count = len(self._V)
        arguments = self._gram, self._solutions, count - max(1, count // 4)
        mixing, self._solutions, sign = self._mpi.on_first(lambda: _principal(*arguments))
        self._gram, self._weights = (
            sign * np.eye(len(mixing), dtype=mixing.dtype),
            self._solutions[:, 0].copy(),
        )
        work = np.empty((len(mixing), _STRETCH), mixing.dtype)
        for rows in (self._V,) if self._tests is self._V else (self._V, self._tests):
            bases.recombine(rows, count, np.ascontiguousarray(np.pad(mixing, ((0, 0), (0, _SPARE)))), work)
        return len(mixing)


def _orthonormal(gram: Vector) -> tuple[Vector, float]:
    """The coordinates of an orthonormal basis, as columns, and the sign of A."""
    sizes, sign = np.sqrt(abs(gram.diagonal())), -1.0 if gram.diagonal().real.sum() < 0 else 1.0
    sizes[sizes == 0] = np.inf
    values, vectors = np.linalg.eigh(sign * gram / sizes / sizes[:, None])
    kept = values > _DEPENDENT
    return vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None], sign


def _best_weights(gram: Vector, products: Vector) -> Vector:
    basis, sign = _orthonormal(gram)
    with np.errstate(all="ignore"):
        weights = sign * basis @ (basis.conj().T @ products)
    return weights if np.isfinite(weights).all() else np.zeros_like(products)


def _principal(gram: Vector, solutions: Vector, most: int) -> tuple[Vector, Vector, float]:
    """New vectors as rows of weights, the solutions' coordinates in them, and the sign of A."""
    basis, sign = _orthonormal(gram)
    coordinates = sign * basis.conj().T @ gram @ solutions
    sizes = abs(coordinates).max(axis=0, initial=0.0)
    weighted = coordinates / np.where(sizes > 0, sizes, 1.0) * _FADING ** np.arange(len(sizes))
    left = np.linalg.svd(weighted, full_matrices=False)[0][:, :most] if len(weighted) else weighted[:, :0]
    return (basis @ left).T, left.conj().T @ coordinates, sign
