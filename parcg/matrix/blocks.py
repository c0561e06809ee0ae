"""A rank's diagonal block: one triangle if it is Hermitian or nearly so, and all its entries otherwise."""

import threading
from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np

from parcg.arrays import COLUMNS, REAL, Arrays, ByParts, Indices, Vector
from parcg.copies import changed
from parcg.kernels.formats import dia_solves, products
from parcg.kernels.formats.csr import add_magnitudes
from parcg.kernels.vectors import STRETCH
from parcg.matrix.csr import Csr, from_entries
from parcg.matrix.folding import Folded
from parcg.matrix.intake import Rows
from parcg.matrix.symmetry import (
    ROUNDING,
    TOLERANCE,
    Pair,
    noise_floor,
    worst_diagonal,
    worst_listed,
    worst_of,
)
from parcg.matrix.triangles import Triangle, for_products, product_tiles

_NO_PARTIAL_SUMS = np.empty(0)


class GeneralBlock:
    """A block in CSR. If it is square and from a regular mesh, the iteration uses a copy in sliced DIA."""

    def __init__(self, rows: Csr, tiled: Callable[[Csr], tuple[Vector, ...] | None] = product_tiles) -> None:
        self.rows, self._tiled = rows, tiled

    def multiply(self, x: Vector, y: Vector, exactly: bool) -> None:
        if exactly or len(x) != len(y) or x.dtype != self.rows.values.dtype or self._tiles is None:
            products.multiply_rows(*self.rows, x, y)
        else:
            dia_solves.multiply_tiles(*self._tiles, x, y)

    @cached_property
    def _tiles(self) -> tuple[Vector, ...] | None:
        return self._tiled(self.rows)

    def multiply_adjoint(self, x: Vector, y: Vector, exactly: bool) -> None:
        products.multiply_adjoint(None, *self.rows, x, y)

    def multiply_magnitudes(self, x: Vector) -> Vector:
        y = np.zeros(len(self.rows.indptr) - 1)
        add_magnitudes(*self.rows, False, x, y)
        return y

    def with_diagonal(self, diagonal: Vector, changed: Indices) -> "GeneralBlock":
        """A copy whose diagonal entries in the rows `changed`, which were zero, come from `diagonal`."""
        if not len(changed):
            return self
        parts = zip(self.entries(), (changed, changed, diagonal[changed]), strict=True)
        i, j, values = map(np.concatenate, parts)
        return GeneralBlock(Csr.of(from_entries(i, j, values, (len(diagonal),) * 2)))

    def entries(self) -> Arrays:
        return self.rows.row_numbers(), self.rows.indices.astype(np.int64), self.rows.values


class _PartialSums(threading.local):
    """A buffer for the partial sums of p·Ap in a fused product. Each thread has its own."""

    def __init__(self, rows: int, dtype: np.dtype = REAL) -> None:
        self.values = np.empty(-(-rows // int(STRETCH)), dtype)


class SymmetricBlock:
    """The diagonal and the lower triangle, and a list of the places where the upper triangle differs.

    With that list, the matrix is stored exactly as it was given. If the differences are only rounding errors
    (`only_rounding`), the iteration ignores them. Padding is −0.0, and a zero that the user stored is +0.0.
    """

    def __init__(
        self, triangle: Triangle, diagonal: Vector, places: Indices, pairs: Vector, defect: float
    ) -> None:
        self.triangle = triangle
        self.diagonal = diagonal
        self._places = places
        self._pairs = pairs
        self.only_rounding = defect <= ROUNDING
        self._by_parts = ByParts()
        self.parts = _PartialSums(len(diagonal))

    def multiply(self, x: Vector, y: Vector, exactly: bool, adjoint: bool = False) -> None:
        if x.dtype != self.diagonal.dtype:
            return self._by_parts(lambda part, out: self.multiply(part, out, exactly, adjoint), x, y)
        diagonal = self.diagonal.conj() if adjoint and x.dtype.kind == "c" else self.diagonal
        self.triangle.spmv(diagonal, x, y, False, y, 0.0, 0.0, _NO_PARTIAL_SUMS)
        if (exactly or not self.only_rounding) and len(self._pairs):
            products.add_differences(self._places, self._pairs, adjoint, x, y)

    def multiply_adjoint(self, x: Vector, y: Vector, exactly: bool) -> None:
        self.multiply(x, y, exactly, adjoint=True)

    def multiply_magnitudes(self, x: Vector) -> Vector:
        y = abs(self.diagonal) * x
        self.triangle.add_magnitudes(x, y)
        if not self.only_rounding:
            products.add_differences(self._places, abs(self._pairs), False, x, y)
        return y

    def with_diagonal(self, diagonal: Vector, changed: Indices) -> "SymmetricBlock":
        block = copy(self)
        block.diagonal = diagonal
        return block

    def for_columns(self) -> "SymmetricBlock":
        return changed(
            self, triangle=self.triangle.for_columns(), parts=_PartialSums(len(self.diagonal), COLUMNS)
        )

    def entries(self) -> Arrays:
        """Both triangles and the diagonal as (i, j, values), without the padding."""
        lower = self.triangle.to_csr()
        n = len(self.diagonal)
        i, j = lower.row_numbers(), lower.indices.astype(np.int64)
        # Mirror the lower triangle, and overwrite the entries that are listed as different.
        upper = lower.values.conj().copy()
        listed_i, listed_j = self._places.astype(np.int64).T
        lower_keys = np.append(i * n + j, n * n)
        mirror_keys = listed_j * n + listed_i
        at = np.searchsorted(lower_keys, mirror_keys)
        found = lower_keys[at] == mirror_keys
        upper[at[found]] = self._pairs[found, 0]
        # The other listed entries have no mirror image in the pattern.
        values = np.concatenate([lower.values, self.diagonal, upper, self._pairs[~found, 0]])
        k = np.arange(n)
        i, j = np.concatenate([i, k, j, listed_i[~found]]), np.concatenate([j, k, i, listed_j[~found]])
        is_stored = (values != 0) | ~np.signbit(values.real)
        return i[is_stored], j[is_stored], values[is_stored]


def square_block(
    rows: Rows, fold: Callable[[Rows], Folded]
) -> tuple[SymmetricBlock | GeneralBlock, Vector, Pair]:
    """The diagonal block of a square matrix, its diagonal, and its least Hermitian pair."""
    lower, diagonal, places, pairs = fold(rows)
    worst = worst_listed(places, pairs, diagonal, None, rows.first)
    if worst.defect > TOLERANCE:
        worst = worst_listed(places, pairs, diagonal, noise_floor(rows), rows.first)
    worst = worst_of(worst, worst_diagonal(diagonal, rows.first))
    if worst.defect > TOLERANCE:
        del lower, places, pairs
        return GeneralBlock(rows.inside()), diagonal, worst
    triangle = for_products(lower) if isinstance(lower, Csr) else lower
    return SymmetricBlock(triangle, diagonal, places, pairs, worst.defect), diagonal, worst
