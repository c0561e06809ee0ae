"""What multigrid does differently for an unsymmetric matrix."""

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import block_rows, cycle
from parcg.matrix.csr import from_entries
from parcg.matrix.par_matrix import ParMatrix
from parcg.preconditioners.amg.bsr import ALL, side
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Smoother
from parcg.preconditioners.base import Preconditioner

_DAMPING = 0.6  # times a row's other entries. Convection can leave a coarse level without diagonal dominance


class GeneralGaussSeidel(Smoother):
    """Forwards on the way down and backwards on the way up, with both triangles stored."""

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        A, m = level.A, level.S.shape[1]
        with A.columns.mpi.together():
            lower, rest = (A.room(A.height, len(A.indices), dtype=A.single) for _ in range(2))
            sizes, self._extended = np.empty(A.height), np.zeros(m * A.width, self.x.dtype)
            masses = np.sqrt(np.einsum("ijk,ijk->i", level.modes, level.modes.conj()).real)
            block_rows.split_rows(A.arrays, side(m), masses, lower.arrays, rest.arrays, sizes)
        self._inverse = (1 / np.maximum(1.0, _DAMPING * sizes)).astype(np.float32)
        self._lower, self._rest, self._side = lower.trimmed().arrays, rest.trimmed().arrays, side(m)
        self.x = self._extended[: len(self.x)]

    def presmooth(self, b: Vector) -> None:
        self.x.fill(0.0)
        self.r[:] = b
        cycle.sweep(self._lower, self._side, self._inverse, False, self.r, self._extended)
        self._subtract(self._rest)

    def postsmooth(self, b: Vector) -> None:
        self.r[:] = b
        self._subtract(self._lower)
        cycle.sweep(self._rest, self._side, self._inverse, True, self.r, self._extended)

    def _subtract(self, part: tuple[Vector, ...]) -> None:
        self._extended[len(self.x) :] = self.halo.finish(self.halo.start(self.x))
        cycle.add_product(part, (self._side, self._side), ALL, -1.0, self._extended, self.r)


def without_held_columns(A: ParMatrix) -> tuple[ParMatrix, Vector | None]:
    """If rows that have only a diagonal entry still have their columns: A without those, and the rows."""
    assert A.diagonal is not None
    held = A.multiply_magnitudes(np.ones(A.rows.count)) == abs(A.diagonal)
    if not A.rows.mpi.any(held.any()) or not A.rows.mpi.any(A.multiply_magnitudes(1.0 * held)[~held].any()):
        return A, None
    is_held = A.halo.extended(held)
    with A.rows.mpi.together():
        i, j, values = A.extended_entries()
        kept, numbers = (i == j) | ~is_held[j], np.append(np.arange(A.rows.start, A.rows.stop), A.halo.ghosts)
        local = from_entries(i[kept], numbers[j[kept]], values[kept], (A.rows.count, A.rows.size))
    return ParMatrix(local, A.rows, A.rows), held


class Lifted(Preconditioner):
    """Solves the held rows, moves their terms to the right-hand side, and applies `inner` to the rest."""

    from_matrix = False

    def __init__(self, inner: Preconditioner, A: ParMatrix, held: Vector) -> None:
        assert A.diagonal is not None
        self.inner, self.dtype, self.notes = inner, inner.dtype, inner.notes
        self._A, self._held = A, np.flatnonzero(held)
        self._diagonal, self._sign = A.diagonal[self._held], -1.0 if A.has_negative_diagonal() else 1.0
        self._known, self._rest = np.zeros((2, A.rows.count), A.dtype)

    @property
    def table(self) -> str | None:
        return self.inner.table

    def apply(self, r: Vector, z: Vector) -> None:
        self._known[self._held] = values = r[self._held] / self._diagonal
        self._A.multiply(self._known, self._rest)
        np.subtract(r, self._rest, out=self._rest)[self._held] = 0.0
        self.inner.apply(self._rest, z)
        z[self._held] = self._sign * values  # multigrid stands for −A if that is the positive one
