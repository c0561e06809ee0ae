"""The coarse solvers: a dense one for a few hundred rows on one rank, and a sparse one for more."""

from functools import partial

import numpy as np

from parcg.arrays import Vector, as_table, zeros
from parcg.copies import changed
from parcg.kernels.multigrid import cycle
from parcg.matrix.algebra.bsr import to_matrix
from parcg.methods.preconditioner import Adjoint, Preconditioner
from parcg.preconditioners.amg.level import ROUNDING, Level
from parcg.preconditioners.amg.parts import CoarseSolver
from parcg.preconditioners.direct import GatheredLU

_CLEAR = 1e4  # times the rounding error


class DenseInverse(CoarseSolver):
    """A Cholesky factor, if the level is clearly definite.

    Any other gets an explicit inverse, for which the eigenvalues of a Hermitian one are made positive first.
    """

    def __init__(self, level: Level) -> None:
        A = level.A
        n, m = level.S.shape[:2]
        with A.columns.mpi.together():
            blocks = np.zeros((n, m, n, m), A.values.dtype)
            blocks[np.repeat(np.arange(n), A.lengths.astype(int)), :, A.indices, :] = A.values
            dense = blocks.reshape(n * m, n * m)
            if level.is_hermitian and _is_clearly_definite(dense, level):
                self._apply = partial(cycle.dense_cholesky_solve, np.linalg.cholesky(dense).ravel())
            else:
                invert = _definite_inverse if level.is_hermitian else _general_inverse
                self._apply = partial(cycle.dense_product, invert(dense, level).ravel())
        self.x = zeros(n * m, A.values.dtype)

    def solve(self, b: Vector) -> Vector:
        self._apply(b, self.x)
        return self.x

    def adjoint(self) -> CoarseSolver:
        (inverse,), n = self._apply.args, len(self.x)
        return changed(self, _apply=partial(cycle.dense_product, inverse.reshape(n, n).conj().T.ravel()))


def _definite_inverse(dense: Vector, level: Level) -> Vector:
    """The inverse with each eigenvalue's magnitude, and with 1 for a zero one, so the cycle is definite."""
    values, vectors = np.linalg.eigh(dense)
    null = _are_null(abs(values), vectors, level)
    if level.is_aggregated or null.any() or (values < 0).any():
        return (vectors / np.where(null, 1.0, abs(values))) @ vectors.conj().T
    # Unlike the eigenvectors, LU does not spread the rounding error of a penalty row to the other rows.
    inverse = np.linalg.inv(dense) / 2
    return inverse + inverse.conj().T


def _is_clearly_definite(dense: Vector, level: Level) -> bool:
    """Whether all the eigenvalues are far above rounding. Cholesky tells that far sooner than `eigh`."""
    try:
        np.linalg.cholesky(dense - np.diag(_CLEAR * np.maximum(level.rounding(), ROUNDING)))
    except np.linalg.LinAlgError:
        return False
    return True


def _general_inverse(dense: Vector, level: Level) -> Vector:
    """By the SVD, with 1 for a zero singular value. The rows may differ widely in size, so it scales them."""
    sizes = abs(dense).max(axis=1, initial=0.0)
    sizes[sizes == 0] = 1.0
    left, values, right = np.linalg.svd(dense / sizes[:, None])
    right = right.conj().T
    null = _are_null(values, right, level)
    return (right / np.where(null, 1.0, values)) @ left.conj().T / sizes


def _are_null(sizes: Vector, vectors: Vector, level: Level) -> Vector:
    """Which of the eigenvalues or singular values are no larger than their rounding error."""
    return sizes <= np.maximum(level.rounding() @ abs(vectors) ** 2, ROUNDING)


class Factorised(CoarseSolver):
    """A sparse factorisation on rank 0, as `Direct` makes it."""

    def __init__(self, level: Level) -> None:
        A = to_matrix(level.A, level.A.columns.scaled(level.S.shape[1]))
        # A mode that is linearly dependent on the others of its aggregate has an empty row.
        self._factors: Preconditioner = GatheredLU(A.with_empty_rows_filled(), 1.0).factorised()
        self.x = zeros(A.rows.count, A.dtype)

    def solve(self, b: Vector) -> Vector:
        self._factors.apply(as_table(b), as_table(self.x))
        return self.x

    def adjoint(self) -> CoarseSolver:
        return changed(self, _factors=Adjoint(self._factors))
