"""Keep a level's prolongator at a refresh, so that only PᴴAP is computed again."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import cycle, refresh
from parcg.matrix.algebra.bsr import ALL, side
from parcg.matrix.algebra.products import with_rows_scaled
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Prolongator
from parcg.preconditioners.amg.transfer import CoarseStep, coarser


class DriftLimit(NamedTuple):
    """P is rebuilt once more than a `share` of the nodes have a scaled entry that has changed much.

    That is by more than `factor`, and also by more than `fraction` of the largest entry in its row.
    """

    share: float
    factor: float
    fraction: float


@dataclass(frozen=True)
class ReuseParameters:
    """How far a level's values may move from those that its prolongator was made for."""

    finest: tuple[DriftLimit, ...] = (DriftLimit(0.3, 3.0, 0.02), DriftLimit(0.0, 10.0, 0.05))
    """From the mildest change to the greatest. A test is made only if some node has failed the one before."""
    coarse: tuple[DriftLimit, ...] = (DriftLimit(0.02, 3.0, 0.7),)
    """Coarse entries are sums that cancel, so only large changes in them mean anything."""
    negligible_row_sum: float = 0.02
    """A relative row sum may fall by this much without counting as a change."""


class KeptProlongator:
    """A prolongator, and the values it was made for. It never changes, so successive hierarchies share it."""

    def __init__(self, fine: Level, given: Prolongator, coarse: Level) -> None:
        """`coarse` is what `given` has made of `fine`. Collective."""
        A = fine.A
        self._given = given._replace(sparser=None)  # which holds the fine level
        self._coarse_halo = coarse.halo
        self._kind = _kind_of(fine)
        with fine.allocating():
            self._row_sums = _relative_row_sums(fine)
            self._old = replace(A, values=A.values.astype(A.single))
            self._unscale = fine.S * fine.unit

    def has_pattern_of(self, level: Level) -> bool:
        """Whether `coarser` can be used for this level at all. Collective."""
        A, old = level.A, self._old
        pairs = (A.indptr, old.indptr), (A.indices, old.indices), (A.ghosts, old.ghosts)
        is_same = _kind_of(level) == self._kind and all(a is b or np.array_equal(a, b) for a, b in pairs)
        return not A.columns.mpi.any(not is_same)

    def suits(self, level: Level, depth: int, parameters: ReuseParameters) -> bool:
        """Whether the values are still near enough to those that P was made for. Collective."""
        if not self.has_pattern_of(level):
            return False
        A = level.A
        area = side(level.S.shape[1] ** 2)
        row_sums = _relative_row_sums(level)
        for share, factor, fraction in parameters.coarse if depth else parameters.finest:
            drifted = refresh.count_drifted(A.arrays, area, self._old.arrays[2], factor, fraction)
            # P was smoothed with the old A. If that had a larger mass term, P interpolates the modes poorly.
            drifted += np.count_nonzero(self._row_sums > factor * row_sums + parameters.negligible_row_sum)
            drifted = A.columns.mpi.total(drifted)
            if drifted == 0:
                return True
            if drifted > share * A.columns.size:
                return False
        return True

    def coarser(self, fine: Level) -> CoarseStep:
        """The next level for new values. P stays the same in the unscaled unknowns. Collective."""
        given = self._given
        with (
            fine.A.columns.mpi.together()
        ):  # from the scaled unknowns that P was made for, to those of `fine`
            multiply = np.multiply if fine.S.shape[1] == 1 else np.matmul
            P = with_rows_scaled(multiply(fine.R / fine.unit, self._unscale), given.P)
        return coarser(
            fine, given._replace(P=P, masses=given.weigh(fine) if given.weigh else None), self._coarse_halo
        )


def _kind_of(level: Level) -> tuple[object, ...]:
    """What must stay the same, besides the pattern, for P to be kept."""
    symmetry = level.is_hermitian, level.is_complex_symmetric
    return level.S.dtype, level.modes.shape[1:], symmetry, level.modes_checksum, level.A.columns


def _relative_row_sums(level: Level) -> Vector:
    """At each node, |Av|/|v| for the first near null vector v. For a constant v, that is the row sum."""
    A = level.A
    mode = np.ascontiguousarray(level.modes[:, :, 0])
    image = np.zeros((A.height, mode.shape[1]), mode.dtype)
    cycle.add_product(A.arrays, A.sides, ALL, 1.0, mode.reshape(-1), image.reshape(-1))
    squares, sizes = (np.einsum("ia,ia->i", v, v.conj()).real for v in (image, mode[: A.height]))
    return np.sqrt(squares / np.where(sizes > 0, sizes, np.inf)).astype(np.float32)
