"""Predict multigrid's cycle and set-up on many ranks, from a real hierarchy on a sample of the matrix."""

import math
from collections.abc import Iterator
from time import perf_counter
from timeit import repeat
from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.kind import ProblemKind
from parcg.matrix.matrix import Matrix
from parcg.parallel.bases import given_vectors
from parcg.parallel.mpi import MPI
from parcg.preconditioners.amg.aggregation import aggregate
from parcg.preconditioners.amg.cycles import v_cycle
from parcg.preconditioners.amg.gauss_seidel import GaussSeidel
from parcg.preconditioners.amg.hierarchy import Hierarchy
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.modes import near_nullspace_of
from parcg.preconditioners.amg.multigrid import Multigrid
from parcg.preconditioners.amg.options import AMG
from parcg.study.model import Load, Network, exchange_seconds

_MAX_SAMPLE_ROWS = 300_000
_BOX_NEIGHBOURS = 26  # a coarse level's stencil reaches every box that touches a rank's own
_SET_UP_EXCHANGES, _SET_UP_REDUCTIONS = 14, 6  # of a level on several ranks
_SHARED_LEVEL = 3  # its further Python calls, as a multiple of all those of a level on one rank


class _SampledLevel(NamedTuple):
    rows: float
    entries: float
    cut: float
    """The size of the halo, in unknowns, if the level were split in two."""


class Cycle:
    """A model of a V-cycle and its set-up. Making it is collective: each rank times its diagonal block."""

    def __init__(self, A: Matrix) -> None:
        given = near_nullspace_of(A.operator)
        m = A.block_size
        modes = given_vectors(given, A.rows, "near_nullspace") if A.rows.mpi.any(given is not None) else None
        self._levels: list[_SampledLevel] = []
        self._stamps: list[float] = []
        with A.rows.mpi.together():
            count = min(A.rows.count, _MAX_SAMPLE_ROWS // m * m)
            block = A.to_local()[:count, A.columns.start : A.columns.start + count]
            sample = Matrix.from_local(block, m, comm=MPI.COMM_SELF).operator
            options = AMG(modes and [mode[:count] for mode in modes], smoother=self._smoother)
            for _ in range(2):  # the first may compile
                self._levels, self._stamps, started = [], [], perf_counter()
                multigrid = options.set_up(sample, ProblemKind.DEFINITE)
            self._set_up_seconds = np.diff([started, *self._stamps[1:], perf_counter()])
            assert isinstance(multigrid, Multigrid)
            self._measure(multigrid.hierarchy)

    def _smoother(self, level: Level) -> GaussSeidel:
        """The default smoother. AMG calls this once for each level, so it also records its size and time."""
        self._stamps.append(perf_counter())
        A = level.A
        m = level.S.shape[1]
        first_half_columns = A.indices[: A.indptr[A.height // 2]]
        cut = m * len(np.unique(first_half_columns[first_half_columns >= A.height // 2]))
        self._levels.append(_SampledLevel(m * A.height, A.values.size, max(cut, 1)))
        return GaussSeidel(level)

    def _measure(self, hierarchy: Hierarchy) -> None:
        def from_depth(depth: int) -> float:
            b = np.ones(hierarchy.levels[depth][0], hierarchy.dtype)
            return min(repeat(lambda: v_cycle(hierarchy, depth, b), number=1, repeat=5))

        times = [*map(from_depth, range(len(hierarchy.levels))), 0.0]
        self._has_coarse_levels = len(hierarchy.levels) > 1
        self._coarsening_ratio = (
            hierarchy.levels[0].rows / hierarchy.levels[1].rows if self._has_coarse_levels else 1.0
        )
        self._coarse_solve_seconds = times[-2] * (hierarchy.coarse_solver is not None)
        self._level_seconds = np.maximum(-np.diff(times)[: len(self._levels)], 0)

    def levels(self, rows: int, ranks: int, load: Load) -> Iterator[tuple[int, Load]]:
        """For each smoothed level, the number of active ranks and the load of the busiest."""
        if not self._levels:
            return
        known = self._levels
        active = ranks
        first = level = known[0]
        for depth in range(1, 26):
            size = rows * level.rows / first.rows
            if depth > 1 and size <= aggregate.one_rank_rows:
                return
            active = min(active, aggregate.ranks_for(int(size))) if depth > 1 else ranks
            share = ranks / active
            halo = load.halo * level.cut / first.cut * share ** (2 / 3)
            # Coarse rows reach further, which adds neighbours, unless the ranks hold slabs (two neighbours).
            neighbours = (
                load.neighbours
                if depth == 1 or load.neighbours <= 2
                else max(load.neighbours, _BOX_NEIGHBOURS)
            )
            neighbours = min(active - 1, max(neighbours, math.ceil(halo * active / size)))
            entries = load.entries * share * level.entries / first.entries
            yield active, Load(entries, round(halo) if active > 1 else 0, neighbours)
            if not self._has_coarse_levels:
                return
            # Below the sample's last level, assume that the first coarsening ratio continues.
            ratio = self._coarsening_ratio
            extrapolated = _SampledLevel(
                level.rows / ratio, level.entries / ratio, level.cut / ratio ** (2 / 3)
            )
            level = known[depth] if depth < len(known) else extrapolated

    def seconds(self, rows: int, ranks: int, load: Load, itemsize: int, network: Network) -> float:
        """The time for a cycle.

        Each level exchanges its own halo twice for smoothing, and the next level's twice for the transfers.
        """
        levels = list(self.levels(rows, ranks, load))
        total = self._coarse_solve_seconds
        for depth, (active, own) in enumerate(levels):
            total += self._interpolated(self._level_seconds, own)
            total += 2 * exchange_seconds(own, itemsize, network)
            fewer, coarse = levels[depth + 1] if depth + 1 < len(levels) else (1, Load(0, 0, 0))
            if self._has_coarse_levels:
                gathered = min(active - 1, coarse.neighbours + math.ceil(active / fewer) - 1)
                total += 2 * exchange_seconds(coarse._replace(neighbours=gathered), itemsize, network)
        return float(total)

    def set_up_seconds(self, rows: int, ranks: int, load: Load, itemsize: int, network: Network) -> float:
        """The time for the set-up. A rank also works on its halo, whose rows are as long as its own."""
        total = 0.0 if self._levels else self._set_up_seconds[0]
        row_lengths = [each.entries / each.rows for each in self._levels]
        for depth, (active, own) in enumerate(self.levels(rows, ranks, load)):
            in_halo = own.halo * row_lengths[min(depth, len(row_lengths) - 1)]
            total += self._interpolated(self._set_up_seconds, own._replace(entries=own.entries + in_halo))
            if active > 1:
                total += _SHARED_LEVEL * self._set_up_seconds[-1]
                total += _SET_UP_EXCHANGES * exchange_seconds(own, itemsize, network)
                total += _SET_UP_REDUCTIONS * math.ceil(math.log2(active)) * network.reduction_latency
        return float(total)

    def _interpolated(self, of_levels: Vector, load: Load) -> float:
        entries = [each.entries for each in reversed(self._levels)]
        return float(np.interp(load.entries, entries, of_levels[::-1])) * max(1.0, load.entries / entries[-1])
