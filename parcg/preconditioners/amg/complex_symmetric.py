"""What multigrid does differently for a complex symmetric matrix, such as K + iωM.

The prolongators are real, so every level is complex symmetric. The smoother has the complex matrix itself.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import cycle
from parcg.matrix.algebra.bsr import ALL, INDEX, ParBsr
from parcg.matrix.algebra.products import diagonally_scaled
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Coarsening, Prolongator, Smoother
from parcg.preconditioners.amg.sector import diagonal_places


class RealCoarsening(Coarsening):
    """`inner`, applied to each level's real relative."""

    def __init__(self, inner: Coarsening) -> None:
        self._inner = inner

    def coarsen(self, level: Level, depth: int, kept: Any) -> Prolongator | None:
        given = self._inner.coarsen(level.real_relative(), depth, kept)
        if given is None:
            return None
        sparser = given.sparser
        return given._replace(
            P=_complex(given.P),
            modes=None if given.modes is None else given.modes.astype(complex),
            sparser=None if sparser is None else lambda: _complex(sparser()),
        )

    def smoother_suffices(self, level: Level) -> bool:
        return self._inner.smoother_suffices(level.real_relative())


def _complex(P: ParBsr) -> ParBsr:
    return replace(P, values=P.values.astype(complex))


class UnitDiagonal(Smoother):
    """Another smoother, applied to D⁻¹A for A's diagonal blocks D, since smoothers take those to be I."""

    def __init__(self, inner: Callable[[Level], Smoother], level: Level) -> None:
        super().__init__(level)
        A = level.A
        m = level.S.shape[1]
        with level.allocating():
            nodes, places = diagonal_places(A)
            D = np.zeros_like(level.S)
            D[nodes] = A.values[places]
            D += np.eye(m) * (D.diagonal(axis1=1, axis2=2) == 0)[:, None, :]  # for the empty rows
            inverse = 1 / D if m == 1 else np.linalg.pinv(D)
            identities = np.tile(np.eye(m, dtype=D.dtype), (A.width, 1, 1))
            divided = diagonally_scaled(inverse, A, ALL, identities, D.dtype)
        self._inner = inner(replace(level, A=divided, phase=None))
        numbers = np.arange(A.height + 1, dtype=INDEX)
        self._D = (numbers, numbers[:-1], D.astype(A.single).reshape(-1)), A.sides
        self._inverse = (numbers, numbers[:-1], inverse.astype(A.single).reshape(-1)), A.sides
        self._b = np.empty_like(self.x)
        self.x = self._inner.x

    def presmooth(self, b: Vector) -> None:
        self._inner.presmooth(self._divided(b))
        self.x = self._inner.x
        self.r.fill(0.0)
        cycle.add_product(*self._D, ALL, 1.0, self._inner.r, self.r)

    def postsmooth(self, b: Vector) -> None:
        self._inner.postsmooth(self._divided(b))
        self.x = self._inner.x

    def _divided(self, b: Vector) -> Vector:
        self._b.fill(0.0)
        cycle.add_product(*self._inverse, ALL, 1.0, b, self._b)
        return self._b
