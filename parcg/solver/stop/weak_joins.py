"""The error in regions that are only weakly joined to the rest, which a preconditioner may not see.

Such a region can be displaced as a whole while each of its equations is nearly satisfied (Vuik, Segal and
Meijerink 1999). The displacement is at most about the sum of its residuals over the joins that hold it.
"""

from functools import cached_property, reduce

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.facts import facts_of
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.pieces import Graph, Pieces, may_have_weak_entries
from parcg.matrix.structure import free_rows
from parcg.solver.stop.trial import Trial

_LEVEL_BITS = 10  # the coefficients are cut into levels that are so many binary digits apart
_ENTRY = 1 / 16  # of a level's least diagonal: the entries that hold its regions together

_Regions = tuple[Pieces, Vector]
"""With one over each one's hold, or zero if it is a single row or floats freely."""


class WeakJoins:
    """Finds the regions at first need. Collective."""

    def __init__(self, A: ParOperator) -> None:
        self._A = A
        self._has_levels = A.summary.largest_diagonal >= A.summary.least_diagonal * 2**_LEVEL_BITS

    def error(self, trial: Trial, has_coarse_levels: bool) -> Vector | None:
        """In each row, the largest displacement of a region that it is in. None, if there are no regions.

        Multigrid sees a weak join between like rows, but may put two stiff regions in one aggregate.
        """
        if not isinstance(self._A, ParMatrix):
            return None
        has_weak_joins = not has_coarse_levels and may_have_weak_entries(self._A)
        may_be_slow = has_coarse_levels or has_weak_joins or self._has_levels
        if not may_be_slow or (not has_coarse_levels and facts_of(self._A).is_held_by_mass):
            return None
        regions = self._stiff + (self._loose if has_weak_joins else [])
        if not regions:
            return None
        sizes = abs(trial.removable)
        return reduce(np.maximum, ((each.sums(sizes) * inverses)[each.labels] for each, inverses in regions))

    @cached_property
    def _loose(self) -> list[_Regions]:
        """The pieces between weak entries."""
        assert isinstance(self._A, ParMatrix)
        return _regions(self._A, [0.0])

    @cached_property
    def _stiff(self) -> list[_Regions]:
        """For each level of the coefficients but the lowest, the regions above it."""
        A, mpi = self._A, self._A.rows.mpi
        if not isinstance(A, ParMatrix) or A.diagonal is None or not self._has_levels:
            return []
        sizes = abs(A.diagonal)
        exponents = np.frexp(sizes[free_rows(A) & (sizes > 0)])[1]
        least = int(mpi.ends(exponents.min(initial=2000))[0])
        levels = mpi.union(np.flatnonzero(np.bincount((exponents - least) // _LEVEL_BITS)))[1:]
        return _regions(A, np.ldexp(_ENTRY, least + levels * _LEVEL_BITS).tolist()) if len(levels) else []


def _regions(A: ParMatrix, least_entries: list[float]) -> list[_Regions]:
    graph, regions = Graph(A), []
    for least in least_entries:
        with A.allocating():
            forest = graph.forest(least)
        pieces = graph.pieces(forest, least)
        holds = graph.holds(pieces)
        regions.append((pieces, 1 / np.where((holds > 0) & (pieces.sizes > 1), holds, np.inf)))
    return regions
