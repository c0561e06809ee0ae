"""How far a matrix is from Hermitian.

The defect of a pair is |aᵢⱼ − conj(aⱼᵢ)| over the largest of |aᵢⱼ|, |aⱼᵢ| and √|aᵢᵢaⱼⱼ|, so it does
not change when the unknowns are rescaled. Where a zero diagonal gives no scale, a pair that is only the
rounding noise of both its rows is excused.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parcg.arrays import Indices, Vector, distinct, stable_order
from parcg.kernels.formats.intake import worst_defect
from parcg.matrix.intake import Rows
from parcg.parallel.exchange import Redistribution
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout

ROUNDING = 1e-14
"""A defect that is no more than the rounding of an assembly."""

TOLERANCE = 2e-5
"""The largest defect of a matrix that counts as Hermitian: the last of six printed digits."""

NOISE = 1e-13
"""Of a row's largest entry: what an assembly leaves where terms should cancel."""


class Pair(NamedTuple):
    """The entries A[i, j] and A[j, i]."""

    defect: float = 0.0
    i: int = 0
    j: int = 0
    value: complex = 0.0
    mirror: complex = 0.0

    def __str__(self) -> str:
        if self.i == self.j:
            return f"A[{self.i}, {self.i}] = {self.value} is not real"
        return f"A[{self.i}, {self.j}] = {self.value} but A[{self.j}, {self.i}] = {self.mirror}"


def worst_of(*pairs: Pair) -> Pair:
    return max(pairs, key=lambda pair: (pair.defect, -pair.i, -pair.j))


def noise_floor(rows: Rows) -> Vector:
    """For each row, the scale against which its rounding noise is a defect of `TOLERANCE`."""
    (indptr, _, values), largest = rows.arrays, np.zeros(rows.count)
    filled = indptr[:-1] < indptr[1:]
    largest[filled] = np.maximum.reduceat(abs(values[: rows.entries]), indptr[:-1][filled])
    return largest * (NOISE / TOLERANCE)


def worst_listed(places: Indices, pairs: Vector, diagonal: Vector, floors: Vector | None, first: int) -> Pair:
    """The worst of the pairs that `intake.fold` lists, in a block whose first row is `first`."""
    defect, m = worst_defect(places, pairs, diagonal, np.empty(0) if floors is None else floors)
    if not defect:
        return Pair()
    (i, j), (above, below) = places[m].tolist(), pairs[m].tolist()
    return Pair(defect, first + i, first + j, above + 0.0, below.conjugate() + 0.0)


def _worst(i: Indices, j: Indices, values: Vector, mirrors: Vector, scale: Vector) -> Pair:
    with np.errstate(all="ignore"):
        size = np.maximum(np.maximum(abs(values), abs(mirrors)), scale)
        defects = np.where(size > 0, abs(values - mirrors.conj()) / size, 0.0)
    if not defects.any():
        return Pair()
    k = int(np.argmax(defects))
    return Pair(float(defects[k]), int(i[k]), int(j[k]), values[k].item(), mirrors[k].item())


def worst_diagonal(diagonal: Vector, first: int) -> Pair:
    """The diagonal entry that is furthest from real."""
    if diagonal.dtype.kind != "c":
        return Pair()
    i = first + np.arange(len(diagonal))
    return _worst(i, i, diagonal, diagonal, abs(diagonal))


def worst_across_ranks(
    layout: Layout,
    halo: Scatter,
    diagonal: Vector,
    i: Indices,
    ghost: Indices,
    values: Vector,
    floors: Callable[[], Vector],
) -> Pair:
    """The worst pair that includes one of these entries, in local row i and column halo.ghosts[ghost]."""
    ghost_roots = np.sqrt(abs(halo.finish(halo.start(diagonal))))
    order = stable_order(ghost, len(halo.ghosts))
    j = halo.ghosts[ghost]
    redistribution = Redistribution(layout.mpi, np.diff(np.searchsorted(j[order], layout.offsets)))
    their_i, their_j, their_values = (redistribution.forward(a[order]) for a in (i + layout.start, j, values))
    mirrors = np.zeros_like(values)
    if len(values):
        width = len(halo.ghosts)
        senders, place = distinct(their_i)
        their_ghost = np.minimum(np.searchsorted(halo.ghosts, senders), width - 1)[place]
        mine, theirs = i * width + ghost, (their_j - layout.start) * width + their_ghost
        at = np.minimum(np.searchsorted(mine, theirs), len(mine) - 1)
        found = (halo.ghosts[their_ghost] == their_i) & (mine[at] == theirs)
        mirrors[at[found]] = their_values[found]
    scale = np.sqrt(abs(diagonal[i])) * ghost_roots[ghost]
    worst = _worst(i + layout.start, j, values, mirrors, scale)
    if not layout.mpi.any(worst.defect > TOLERANCE):
        return worst
    own = floors()
    scale = np.maximum(scale, np.minimum(own[i], halo.fetch_rows(own)[ghost]))
    return _worst(i + layout.start, j, values, mirrors, scale)
