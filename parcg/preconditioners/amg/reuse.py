"""Keep a level's prolongator at a refresh, so that only the numeric phase of PᴴAP is repeated."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import cycle, refresh
from parcg.matrix.algebra.bsr import ALL, side
from parcg.matrix.algebra.products import diagonally_scaled
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Prolongator
from parcg.preconditioners.amg.transfer import CoarseStep, Transfer, coarse_level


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
    """A prolongator with its `GalerkinPlan`. It never changes, so successive hierarchies share it."""

    def __init__(self, fine: Level, given: Prolongator, step: CoarseStep) -> None:
        """`step` is what `given` has made of `fine`, with its plan kept. Collective."""
        assert step.plan is not None
        A = fine.A
        self._plan = step.plan
        self._halo = given.halo
        self._is_exact = given.is_exact
        self._coarse_halo = step.level.halo
        self._weigh, self._modes = given.weigh, given.modes
        self._kind = _kind_of(fine)
        with fine.allocating():
            self._row_sums = _relative_row_sums(fine)
            self._old = replace(A, values=A.values.astype(A.single))
            self._unscale = fine.S * fine.unit
        self._plan.symbolic(A, fine.is_hermitian, step.level.A)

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
        # From the scaled unknowns that P was made for, to those of `fine`.
        rescale = _block_products(fine.R / fine.unit, self._unscale)
        adjoints = _block_adjoints(rescale)
        A = self._plan.numeric(fine.A, (adjoints, fine.halo.extended(rescale)))
        masses = self._weigh(fine) if self._weigh else None
        level = coarse_level(A, fine, masses, self._modes, self._coarse_halo)
        coarse_adjoints = _block_adjoints(self._halo.extended(level.S))
        dtype = A.values.dtype if self._is_exact else A.single
        with fine.allocating():
            R = diagonally_scaled(coarse_adjoints, self._plan.R, ALL, adjoints, dtype)
        return CoarseStep(level, Transfer(R, self._halo, fine.S.dtype, self._is_exact))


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


def _block_products(left: Vector, right: Vector) -> Vector:
    return left * right if left.shape[1] == 1 else left @ right


def _block_adjoints(blocks: Vector) -> Vector:
    return np.ascontiguousarray(blocks.conj().transpose(0, 2, 1))
