"""What the cycle keeps of each level, in single precision, and what it does there."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parcg.arrays import Indices, Vector, zeros
from parcg.kernels.multigrid import block_rows, cycle
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.preconditioners.amg.sparse import INDEX, ParBsr, side


def _single(dtype: np.dtype) -> Any:
    return np.complex64 if dtype.kind == "c" else np.float32


def _plan_for_unknowns(nodes: Layout, ghosts: Indices, m: int) -> Scatter:
    return Scatter(Layout(m * nodes.count, comm=nodes.comm), (m * ghosts[:, None] + np.arange(m)).ravel())


class Smoother:
    """ℓ1 Gauss-Seidel: forwards on the way down and backwards on the way up, so the cycle is symmetric."""

    def __init__(self, A: ParBsr) -> None:
        m, dtype = A.values.shape[1], A.values.dtype
        with A.columns.mpi.together():
            lower, far = (A.room(A.height, len(A.indices), dtype=_single(dtype)) for _ in range(2))
            for part, below in ((lower, True), (far, False)):
                block_rows.take_columns(A.arrays, side(m * m), below, *part.arrays)
                part.trimmed()
            self._boundary = np.flatnonzero(np.diff(far.indptr)).astype(INDEX)
            indptr = np.append(far.indptr[self._boundary], far.indptr[-1:])
            # The cycle is definite if 1 + 2e outweighs the coupling, so e is zero where that is slight.
            coupling = np.add.reduceat(np.linalg.norm(far.values, axis=(1, 2)), indptr[:-1].astype(int))
            inverse = np.ones(A.height, np.float32)
            inverse[self._boundary] = 1 / np.maximum(1.0, 0.5 + 0.6 * coupling)
        self._sweep, self._coupling = (lower.arrays, side(m), inverse), ((indptr, *far.arrays[1:]), A.sides)
        self.halo = _plan_for_unknowns(A.columns, A.ghosts, m)
        self.x, self.r = zeros(m * A.height, dtype), zeros(m * A.height, dtype)

    def _subtract_coupling(self, x: Vector) -> None:
        cycle.add_product(*self._coupling, self._boundary, -1.0, self.halo.finish(self.halo.start(x)), self.r)

    def down(self, b: Vector) -> None:
        """Set x and its residual r."""
        cycle.smooth_down(*self._sweep, b, self.x, self.r)
        self._subtract_coupling(self.x)

    def up(self, b: Vector) -> None:
        """Improve x."""
        self.r.fill(0.0)
        self._subtract_coupling(self.x)
        cycle.smooth_up(*self._sweep, b, self.x, self.r)


class Transfer:
    """R = Pᴴ, whose long rows serve both ways better than P's short ones. `P` gives its rows' numbering."""

    def __init__(self, R: ParBsr, P: ParBsr) -> None:
        k, dtype = R.values.shape[1], R.values.dtype
        self._R = (R.indptr, R.indices, R.values.astype(_single(dtype)).reshape(-1)), R.sides
        self.halo = _plan_for_unknowns(P.columns, P.ghosts, k)
        self._extended, self._owned = zeros(k * P.width, dtype), k * P.columns.count

    def restrict(self, r: Vector) -> Vector:
        """Rr, valid until `prolong`."""
        self._extended.fill(0.0)
        cycle.add_product(*self._R, None, 1.0, r, self._extended)
        return self.halo.add_to_owners(self._extended)

    def prolong(self, coarse: Vector, x: Vector) -> None:
        """x += Rᴴ·coarse."""
        channel = self.halo.start(coarse)
        np.negative(coarse, out=self._extended[: self._owned])
        np.negative(self.halo.finish(channel), out=self._extended[self._owned :])
        cycle.subtract_adjoint_product(*self._R, self._extended, x)


@dataclass
class Level:
    smoother: Smoother
    transfer: Transfer | None = None


class DenseInverse:
    """The inverse of the last level, which one rank holds."""

    def __init__(self, A: ParBsr, noise: Vector) -> None:
        n, m = A.height, A.values.shape[1]
        with A.columns.mpi.together():
            blocks = np.zeros((n, m, n, m), A.values.dtype)
            blocks[np.repeat(np.arange(n), np.diff(A.indptr).astype(int)), :, A.indices, :] = A.values
            values, vectors = np.linalg.eigh(dense := blocks.reshape(n * m, n * m))
            # A null vector is passed on unamplified, and magnitudes keep the cycle definite whatever A is.
            null = abs(values) <= np.maximum(noise @ abs(vectors) ** 2, 1e-14)
            if null.any() or (values < 0).any():
                self._inverse = (vectors / np.where(null, 1.0, abs(values))) @ vectors.conj().T
            else:  # elimination keeps a penalty row's rounding out of the other rows
                self._inverse = (inverse := np.linalg.inv(dense) / 2) + inverse.conj().T
        self.x = zeros(n * m, A.values.dtype)

    def solve(self, b: Vector) -> Vector:
        return np.dot(self._inverse, b, out=self.x)
