"""How far a matrix is from Hermitian.

The defect of a pair is |aᵢⱼ − conj(aⱼᵢ)| over the largest of |aᵢⱼ|, |aⱼᵢ| and √|aᵢᵢaⱼⱼ|, so it does
not change when the unknowns are rescaled. Where the diagonal is zero and so gives no scale, a difference is
ignored if it is at the level of rounding error in both rows.
"""

from typing import NamedTuple

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.kernels.formats.intake import worst_defect
from parcg.matrix.intake import Rows
from parcg.matrix.summary import NOISE
from parcg.parallel.communicator import Communicator

ROUNDING = 1e-14
"""A defect up to this is the rounding error of assembly."""

TOLERANCE = 2e-5
"""The largest defect of a matrix that counts as Hermitian. It allows for entries printed with six digits."""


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


def worst_on_any_rank(mpi: Communicator, pair: Pair) -> Pair:
    """The pair with the largest defect over all ranks. Collective."""
    return mpi.max((pair.defect, -pair.i, -pair.j, mpi.rank, pair))[-1]


def noise_floor(rows: Rows) -> Vector:
    """For each row, a lower bound on a defect's denominator, so that `NOISE` stays within `TOLERANCE`."""
    indptr, _, values = rows.arrays
    largest = np.zeros(rows.count)
    filled = indptr[:-1] < indptr[1:]
    largest[filled] = np.maximum.reduceat(abs(values[: rows.entries]), indptr[:-1][filled])
    return largest * (NOISE / TOLERANCE)


def worst_listed(places: Indices, pairs: Vector, diagonal: Vector, floors: Vector | None, first: int) -> Pair:
    """The worst of the pairs that `intake.fold` lists, in a block whose first row is `first`."""
    if not len(pairs):  # returning early also avoids compiling the kernel
        return Pair()
    defect, m = worst_defect(places, pairs, diagonal, np.empty(0) if floors is None else floors)
    if not defect:
        return Pair()
    i, j = places[m].tolist()
    above, below = pairs[m].tolist()
    return Pair(defect, first + i, first + j, above + 0.0, below.conjugate() + 0.0)


def worst_entry(i: Indices, j: Indices, values: Vector, mirrors: Vector, scale: Vector) -> Pair:
    """The worst pair among the entries A[i, j] = values, A[j, i] = mirrors. `scale` stands for √|aᵢᵢaⱼⱼ|."""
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
    return worst_entry(i, i, diagonal, diagonal, abs(diagonal))
