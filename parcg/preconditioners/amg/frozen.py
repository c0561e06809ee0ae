"""The step from one level to the next, with its prolongator and all its patterns kept for new values."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector, distinct, pointers
from parcg.kernels.multigrid import cycle, refresh
from parcg.parallel.exchange import Redistribution
from parcg.preconditioners.amg.bsr import ALL, INDEX, ParBsr, side
from parcg.preconditioners.amg.galerkin import adjoint, product
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import Prolongator
from parcg.preconditioners.amg.transfer import Transfer

# P serves until over a share of the nodes have a scaled entry that has changed by a factor, and by a part of
# the row's largest. Coarse entries are sums that cancel, so there only gross changes tell anything.
_FINEST_DRIFTS, _COARSE_DRIFTS = ((0.3, 3.0, 0.02), (0.0, 10.0, 0.05)), ((0.02, 3.0, 0.7),)
_SLIGHT_LEAK = 0.02
_NONE: Indices = np.empty(0, INDEX)


class Frozen:
    """A Hermitian A is H + Hᴴ for its lower half H, so the coarse matrix is PᴴHP plus the adjoint of that."""

    def __init__(self, fine: Level, given: Prolongator, coarse: Level) -> None:
        """Collective."""
        A, P, self.uses = fine.A, given.P, 0
        self._halo, self._weigh, self._modes = given.halo, given.weigh, given.modes
        self._kind, self._coarse_halo = _kind_of(fine), coarse.halo
        self._leaks = _leaks(fine)
        rows_of_ghosts = P.sent_rows(fine.halo.shared.astype(np.int64), fine.halo.redistribution.reversed())
        with A.columns.mpi.together():
            self._old, self._unscale = replace(A, values=A.values.astype(A.single)), fine.S * fine.unit
            self._R, self._P = adjoint(P), P.with_rows(*rows_of_ghosts)
            self._picks, self._diagonal, H = _half(A) if fine.is_hermitian else (_NONE, _NONE, A)
            HP = product(H.arrays[:2], H.values, self._P, 2 * len(H.indices))
            part = product(self._R.arrays[:2], self._R.values, HP, len(H.indices))
            self._H, self._HP, self._part, self._coarse = map(_pattern, (H, HP, part, coarse.A))
        self._assembly = _Assembly(part, coarse.A, fine.is_hermitian)

    def has_pattern_of(self, level: Level) -> bool:
        """Collective."""
        A, old = level.A, self._old
        pairs = (A.indptr, old.indptr), (A.indices, old.indices), (A.ghosts, old.ghosts)
        is_same = _kind_of(level) == self._kind and all(a is b or np.array_equal(a, b) for a, b in pairs)
        return not A.columns.mpi.any(not is_same)

    def serves(self, level: Level, depth: int) -> bool:
        """Whether the values are still near enough to those that P was made from. Collective."""
        if not self.has_pattern_of(level):
            return False
        A, area, leaks = level.A, side(level.S.shape[1] ** 2), _leaks(level)
        for share, factor, slight in _COARSE_DRIFTS if depth else _FINEST_DRIFTS:
            drifted = refresh.count_drifted(A.arrays, area, self._old.arrays[2], factor, slight)
            # P was smoothed by the old A, so it spoils the modes as much as a mass term then did.
            drifted += np.count_nonzero(self._leaks > factor * leaks + _SLIGHT_LEAK)
            if not 0 < (drifted := A.columns.mpi.total(drifted)) <= share * A.columns.size:
                return not drifted
        return True

    def coarser(self, fine: Level) -> tuple[Level, Transfer]:
        """As `hierarchy.coarser`. P stays the same in the unscaled unknowns. Collective."""
        mpi, dtype, self.uses = fine.A.columns.mpi, fine.S.dtype, self.uses + 1
        rescale = _times(fine.R / fine.unit, self._unscale)
        back, extended = _adjoints(rescale), fine.halo.extended(rescale)
        with mpi.together():
            H = _sandwich(back, self._H, fine.A.values, self._picks, extended, dtype)
            H.values[self._diagonal] /= 2
            part = _known_product(self._R, _known_product(H, self._P, self._HP), self._part)
            del H
        A = replace(self._coarse, values=self._assembly(part.values))
        if self._weigh is None:
            level = Level.with_modes(A, self._modes, self._coarse_halo)
        else:
            level = Level.of_aggregates(A, self._weigh(fine), self._coarse_halo)
        level.is_hermitian, left = fine.is_hermitian, _adjoints(self._halo.extended(level.S))
        with mpi.together():
            R = _sandwich(left, self._R, self._R.values, _NONE, back, A.single)
        return level, Transfer(R, self._halo, dtype)


class _Assembly:
    """Adds each entry of a rank's part of the coarse matrix, and perhaps its adjoint, where it belongs."""

    def __init__(self, part: ParBsr, coarse: ParBsr, is_mirrored: bool) -> None:
        nodes, self._entries = coarse.columns, len(coarse.indices)
        with nodes.mpi.together():
            numbers = np.append(np.arange(nodes.start, nodes.stop), part.ghosts)
            i, j = np.repeat(np.arange(part.height, dtype=INDEX), np.diff(part.indptr)), part.indices
            i, j = (np.append(i, j), np.append(j, i)) if is_mirrored else (i, j)
            far, places, finder = i >= nodes.count, np.empty(len(i), INDEX), _Finder(coarse)
            places[~far] = finder.places(i[~far], finder.columns(numbers)[j[~far]])
            rows, row = distinct(numbers[i[far]])
            sent, slot = np.unique(row * len(numbers) + j[far], return_inverse=True)
            places[far], self._room = self._entries + 1 + slot, self._entries + 1 + len(sent)
            self._places = places[: len(part.indices)], places[len(part.indices) :]
            i, j = rows[sent // max(len(numbers), 1)], numbers[sent % max(len(numbers), 1)]
        self._plan = Redistribution(nodes.mpi, nodes.shares(i))
        i, j = self._plan.forward(i), self._plan.forward(j)
        with nodes.mpi.together():
            self._arriving = finder.places(i - nodes.start, finder.columns(j))

    def __call__(self, values: Vector) -> Vector:
        m = side(values.shape[1])
        with self._plan.mpi.together():
            sums = np.zeros((self._room, *values.shape[1:]), values.dtype)
            refresh.add_blocks(values.reshape(-1), m, *self._places, sums.reshape(-1))
        arrived = self._plan.exchange(sums[self._entries + 1 :])
        refresh.add_blocks(arrived.reshape(-1), m, self._arriving, _NONE, sums.reshape(-1))
        return sums[: self._entries]


class _Finder:
    """Where a matrix keeps given entries. One that it lacks, the mirror of a stored zero, is past the end."""

    def __init__(self, A: ParBsr) -> None:
        self._A, arrays = A, (np.arange(1, len(A.indices) + 1), A.indices.astype(int), A.indptr.astype(int))
        self._numbers = sp.csr_array(arrays, (A.height, A.width + 1))
        self._numbers.sort_indices()

    def columns(self, numbers: Indices) -> Indices:
        """Local numbers for global ones."""
        nodes, ghosts = self._A.columns, self._A.ghosts
        at = np.searchsorted(ghosts, numbers)
        at[np.append(ghosts, -1)[at] != numbers] = len(ghosts)
        return np.where(
            (numbers >= nodes.start) & (numbers < nodes.stop), numbers - nodes.start, nodes.count + at
        )

    def places(self, i: Indices, j: Indices) -> Indices:
        found = np.ravel(self._numbers[i, j]) if len(i) else _NONE
        return np.where(found > 0, found - 1, len(self._A.indices)).astype(INDEX)


def _kind_of(level: Level) -> tuple[object, ...]:
    return level.S.dtype, level.modes.shape[1:], level.is_hermitian, level.given_modes, level.A.columns


def _leaks(level: Level) -> Vector:
    """At each node, how far A is from sending the first mode to zero."""
    A, mode = level.A, np.ascontiguousarray(level.modes[:, :, 0])
    image = np.zeros((A.height, mode.shape[1]), mode.dtype)
    cycle.add_product(A.arrays, A.sides, ALL, 1.0, mode.reshape(-1), image.reshape(-1))
    squares, sizes = (np.einsum("ia,ia->i", v, v.conj()).real for v in (image, mode[: A.height]))
    return np.sqrt(squares / np.where(sizes > 0, sizes, np.inf)).astype(np.float32)


def _pattern(A: ParBsr) -> ParBsr:
    return replace(A, values=np.empty((0, *A.values.shape[1:]), A.values.dtype))


def _half(A: ParBsr) -> tuple[Indices, Indices, ParBsr]:
    """Which blocks are on or below the diagonal, which of those are on it, and the matrix of them."""
    rows = np.repeat(np.arange(A.height, dtype=INDEX), np.diff(A.indptr))
    earlier = A.height + np.searchsorted(A.ghosts, A.columns.start)
    picks = np.flatnonzero((A.indices <= rows) | ((A.indices >= A.height) & (A.indices < earlier)))
    rows, indices = rows[picks], A.indices[picks]
    indptr = pointers(np.bincount(rows, minlength=A.height)).astype(INDEX)
    half = replace(A, indptr=indptr, indices=indices, values=A.values[picks])
    return picks.astype(INDEX), np.flatnonzero(rows == indices).astype(INDEX), half


def _times(left: Vector, right: Vector) -> Vector:
    return left * right if left.shape[1] == 1 else left @ right


def _adjoints(blocks: Vector) -> Vector:
    return np.ascontiguousarray(blocks.conj().transpose(0, 2, 1))


def _sandwich(left: Vector, A: ParBsr, values: Vector, picks: Indices, right: Vector, dtype: Any) -> ParBsr:
    out = np.empty((len(A.indices), *values.shape[1:]), dtype)
    ends, work = (left.reshape(-1), right.reshape(-1)), np.zeros(2 * np.prod(values.shape[1:]), values.dtype)
    refresh.sandwich((A.indptr, A.indices, values.reshape(-1)), picks, A.sides, ends, work, out.reshape(-1))
    return replace(A, values=out)


def _known_product(left: ParBsr, right: ParBsr, pattern: ParBsr) -> ParBsr:
    shape, dtype = pattern.values.shape[1:], pattern.values.dtype
    out = replace(pattern, values=np.empty((len(pattern.indices), *shape), dtype))
    sides, sums = (left.sides[0], *right.sides), np.zeros(out.width * np.prod(shape), dtype)
    refresh.known_product(left.arrays, right.arrays, sides, sums, out.arrays)
    return out
