"""What multigrid does differently for an unsymmetric matrix."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import block_rows, cycle
from parcg.matrix.algebra.bsr import ALL, side
from parcg.matrix.algebra.submatrices import without_columns
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.preconditioner import Composite, Preconditioner
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Smoother


@dataclass(frozen=True)
class GeneralGaussSeidelParameters:
    damping: float = 0.6
    """A row's diagonal is raised to this times the sum of its other entries, if that is more.

    Convection can leave a coarse level without diagonal dominance.
    """


class GeneralGaussSeidel(Smoother):
    """Gauss-Seidel with both triangles stored: forwards before the coarse correction, and backwards after."""

    def __init__(self, level: Level, parameters: GeneralGaussSeidelParameters | None = None) -> None:
        super().__init__(level)
        parameters = parameters or GeneralGaussSeidelParameters()
        A = level.A
        m = level.S.shape[1]
        with A.columns.mpi.together():
            lower, rest = (A.room(A.height, len(A.indices), dtype=A.single) for _ in range(2))
            row_sums = np.empty(A.height)
            self._extended = np.zeros(m * A.width, self.x.dtype)
            mode_norms = np.sqrt(np.einsum("ijk,ijk->i", level.modes, level.modes.conj()).real)
            block_rows.split_rows(A.arrays, side(m), mode_norms, lower.arrays, rest.arrays, row_sums)
        self._inverse = (1 / np.maximum(1.0, parameters.damping * row_sums)).astype(np.float32)
        self._lower = lower.trimmed().arrays
        self._rest = rest.trimmed().arrays
        self._side = side(m)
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
        self._extended[len(self.x) :] = self.halo.fetch(self.x)
        cycle.add_product(part, (self._side, self._side), ALL, -1.0, self._extended, self.r)


def coupled_dirichlet_rows(A: ParMatrix) -> Vector | None:
    """A mask of the rows with only a diagonal entry, if other rows still have entries in their columns.

    PETSc's MatZeroRows leaves a matrix so. Collective.
    """
    if A.asymmetry is None:
        return None
    assert A.diagonal is not None
    mpi = A.rows.mpi
    rows = A.multiply_magnitudes(np.ones(A.rows.count)) == abs(A.diagonal)
    if mpi.any(rows.any()) and mpi.any(A.multiply_magnitudes(rows.astype(float))[~rows].any()):
        return rows
    return None


class Lifted(Composite):
    """Solves the Dirichlet rows, moves their terms to the right-hand side, and applies `inner` to the rest.

    `inner` is set up for A `without_columns`.
    """

    def __init__(self, inner: Preconditioner, A: ParMatrix, dirichlet_rows: Vector) -> None:
        assert A.diagonal is not None
        super().__init__(inner)
        self.from_matrix = False
        self._inner = inner
        self._A = A
        self._rows = np.flatnonzero(dirichlet_rows)
        self._diagonal = A.diagonal[self._rows]
        self._sign = -1.0 if A.has_negative_diagonal() else 1.0
        self._known, self._rest = np.zeros((2, A.rows.count), A.dtype)

    def apply(self, r: Vector, z: Vector) -> None:
        values = r[self._rows] / self._diagonal
        self._known[self._rows] = values
        self._A.multiply(self._known, self._rest)
        np.subtract(r, self._rest, out=self._rest)
        self._rest[self._rows] = 0.0
        self._inner.apply(self._rest, z)
        z[self._rows] = self._sign * values  # multigrid is set up for −A if A is negative definite

    def update(self, A: ParOperator) -> Preconditioner | None:
        if not isinstance(A, ParMatrix):
            return None
        dirichlet_rows = coupled_dirichlet_rows(A)
        if dirichlet_rows is None:
            return None
        inner = self._inner.update(without_columns(A, dirichlet_rows))
        return None if inner is None else Lifted(inner, A, dirichlet_rows)
