"""The smoother for an unsymmetric matrix."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import Vector
from parcg.copies import changed
from parcg.kernels.multigrid import block_rows, cycle
from parcg.matrix.algebra.bsr import ALL, side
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
        with level.allocating():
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

    def adjoint(self) -> Smoother:
        return changed(self, _ByColumns)


class _ByColumns(GeneralGaussSeidel):
    """The same sweeps for Aᴴ, whose columns are the stored rows."""

    def presmooth(self, b: Vector) -> None:
        self.x.fill(0.0)
        r = self._residual = np.concatenate([b, np.zeros(len(self._extended) - len(b), b.dtype)])
        cycle.sweep_by_columns(self._rest, self._side, self._inverse, False, r, self.x)
        cycle.add_adjoint_product(self._lower, (self._side, self._side), -self.x, r)
        self.r = self.halo.add_to_owners(r)

    def postsmooth(self, b: Vector) -> None:
        r = self._residual
        r[: len(b)], r[len(b) :] = b, 0.0
        cycle.add_adjoint_product(self._rest, (self._side, self._side), -self.x, r)
        cycle.sweep_by_columns(
            self._lower, self._side, self._inverse, True, self.halo.add_to_owners(r), self.x
        )
