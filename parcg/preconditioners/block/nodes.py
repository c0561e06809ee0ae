"""From a sample of the first block's rows: how its unknowns form nodes."""

from typing import NamedTuple

import numpy as np

from parcg.arrays import Indices, Vector, pointers
from parcg.matrix.algebra.submatrices import Submatrices
from parcg.parallel.communicator import Communicator

_SAMPLE, _LEAST_SAMPLE = 1200, 60  # rows in all, and on a rank
_COUPLED = 0.05  # of a row's entries. With less in the other components, they are solved as separate scalars
_CANCELLED = 0.01  # of the magnitudes. A sum below this shows that a translation is in the near null space
_SMALL_SUM = 0.05  # of the diagonal. A larger row sum is from a mass term that leaves no need for multigrid
_MANY = 0.1  # of the rows. On a coarse mesh, most of the others lie next to the boundary


class Nodes(NamedTuple):
    size: int
    """The unknowns of a node, or 1 if the components are not coupled as in elasticity."""
    rows: Vector
    """A mask of the first block's rows: the field's free ones, and the fixed ones that complete its nodes."""


def find_nodes(blocks: Submatrices, free: Vector, fixed: Vector, must_keep_fixed: bool) -> Nodes:
    """`free` marks the first field's free rows, and `fixed` the rows that may be its boundary values.

    A unit row does not show its field, so several assignments are tried. Collective.
    """
    mpi = blocks.A.rows.mpi
    sample = _Sample(blocks, free)
    scalar = free | fixed if must_keep_fixed else free
    many = _MANY * sample.count
    if sample.small_sums(scalar) <= many:
        return Nodes(1, scalar)
    for m in (3, 2):
        for mask in [free | fixed] if must_keep_fixed else [free | fixed, free]:
            if _has_whole_nodes(mask, m, mpi):
                coupled, cancelled = sample.between_components(mask, m)
                if cancelled > many:
                    return Nodes(m, mask)
                if coupled <= many:
                    return Nodes(1, scalar)
    best, most = Nodes(1, scalar), many
    for m in () if must_keep_fixed or not mpi.any(fixed.any()) else (3, 2):
        masks = [_by_pattern(blocks, free, fixed, m)]
        masks += [_completed(free, fixed, m, mpi, is_stacked) for is_stacked in (True, False)]
        for mask, total in zip(masks, mpi.sums(*map(np.count_nonzero, masks)), strict=True):
            if total % m == 0 and (cancelled := sample.between_components(mask, m)[1]) > most:
                best, most = Nodes(m, mask), cancelled
        if best.size > 1:
            break
    return best


class _Sample:
    """The entries of some free rows, spread over the rank. All its methods are collective."""

    def __init__(self, blocks: Submatrices, free: Vector) -> None:
        self._A = blocks.A
        places = np.flatnonzero(free)
        wanted = max(_SAMPLE // self._A.rows.mpi.size, _LEAST_SAMPLE)
        self._places = places[:: 6 * (len(places) // (6 * wanted)) + 1]  # a stride that meets every component
        lengths = blocks.lengths[self._places]
        ends = pointers(lengths)
        entries = np.repeat(blocks.local.indptr[self._places] - ends[:-1], lengths) + np.arange(ends[-1])
        self._rows = np.repeat(np.arange(len(lengths)), lengths)
        self._columns = blocks.local.indices[entries]
        self._values = blocks.local.values.reshape(-1)[entries]
        self.count = self._A.rows.mpi.total(len(self._places))

    def between_components(self, mask: Vector, m: int) -> list[float]:
        """How many rows have large entries in the other components, and in how many those cancel."""
        sums, magnitudes = self._sums(mask, m)
        others = magnitudes[:, 1:].sum(axis=1)
        is_coupled = others > _COUPLED * magnitudes[:, 0]
        is_null = is_coupled & (sums[:, 1:].sum(axis=1) < _CANCELLED * others)
        return self._A.rows.mpi.sums(is_coupled.sum(), is_null.sum())

    def small_sums(self, mask: Vector) -> int:
        """How many rows sum to nearly zero."""
        assert self._A.diagonal is not None
        is_small = self._sums(mask, 1)[0][:, 0] < _SMALL_SUM * abs(self._A.diagonal[self._places])
        return self._A.rows.mpi.total(int(is_small.sum()))

    def _sums(self, mask: Vector, m: int) -> tuple[Vector, Vector]:
        """|Σ aᵢⱼ| and Σ |aᵢⱼ| for each row and component, with the row's own component first."""
        numbers = self._A.rows.mpi.before(int(mask.sum())) + np.cumsum(mask) - 1
        components = self._A.halo.extended(np.where(mask, numbers % m, -1))
        inside = components[self._columns] >= 0
        rows, values = self._rows[inside], self._values[inside]
        bins = rows * m + (components[self._columns[inside]] - components[self._places][rows]) % m
        real, imaginary, magnitudes = (
            np.bincount(bins, each, m * len(self._places)).reshape(-1, m)
            for each in (values.real, values.imag, abs(values))
        )
        return np.hypot(real, imaginary), magnitudes


def _has_whole_nodes(mask: Vector, m: int, mpi: Communicator) -> bool:
    """Whether no other row comes between the m rows of a node."""
    count = int(mask.sum())
    before = mpi.before(count) + np.cumsum(mask)
    interrupted, total = mpi.sums((before[~mask] % m).any(), count % m)
    return not interrupted and total % m == 0


def _by_pattern(blocks: Submatrices, free: Vector, fixed: Vector, m: int) -> Vector:
    """For fixed rows that have kept their zeros, so that a node's rows have the same columns. Local.

    Of consecutive rows with the same columns, a fixed one that is left over at the end is a pressure.
    """
    local, is_candidate = blocks.local, free | fixed
    checksums = np.full(len(free), -1)
    is_filled = blocks.lengths > 0
    starts = local.indptr[:-1][is_filled].astype(np.int64)
    checksums[is_filled] = np.add.reduceat(local.indices, starts, dtype=local.indices.dtype)
    checksums[~is_candidate] = -1
    starts = np.flatnonzero(np.diff(checksums, prepend=-2))
    sizes = np.diff(starts, append=len(free))
    return free | (is_candidate & _in_ranges(starts, starts + sizes - sizes % m, len(free)))


def _completed(free: Vector, fixed: Vector, m: int, mpi: Communicator, is_stacked: bool) -> Vector:
    """`free` with the fixed rows that complete its nodes, where rollers and fixed pressures both occur.

    Of each run of fixed rows, so many are kept that the free rows after it end on a whole node. If the fields
    are stacked, a run keeps all its rows unless the second field comes next.
    """
    starts, stops = np.flatnonzero(np.diff(fixed, prepend=False, append=False)).reshape(-1, 2).T
    others = np.append(np.flatnonzero(~free), len(free))
    ends = others[np.searchsorted(others, stops)]
    precedes_second = np.append(~fixed, mpi.rank == mpi.size - 1)[ends]
    free_before = np.append(0, np.cumsum(free))
    runs = list(
        zip(
            *(each.tolist() for each in (stops - starts, free_before[starts], ends - stops, precedes_second)),
            strict=True,
        )
    )

    def kept(offset: int) -> list[int]:
        """For each run, if this rank's first row is component `offset` of its node."""
        counts = []
        for length, before, after, is_last in runs:
            count = length
            if is_last or not is_stacked:
                count -= (offset + before + length + after) % m
                count = length if count < (0 if is_last else -(offset + before) % m) else count
            counts.append(count)
            offset += count
        return counts

    # Each rank's offset depends on the ranks before it, so compose their maps from one offset to the next.
    outcomes = [kept(offset) for offset in range(m)]
    step = [(offset + sum(counts) + int(free_before[-1])) % m for offset, counts in enumerate(outcomes)]
    earlier = mpi.comm.exscan(step, op=lambda first, then: [then[offset] for offset in first])
    return free | _in_ranges(
        starts, starts + np.array(outcomes[earlier[0] if earlier else 0], int), len(free)
    )


def _in_ranges(starts: Indices, stops: Indices, count: int) -> Vector:
    changes = np.bincount(starts, minlength=count + 1) - np.bincount(stops, minlength=count + 1)
    return np.cumsum(changes[:count]) > 0
