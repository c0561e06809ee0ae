"""Storage formats for a strictly lower triangle, and the choice among them from its pattern alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from parcg.arrays import Vector, aligned, index_type, zeros
from parcg.kernels.factorisations import bsr_cholesky, cholesky
from parcg.kernels.formats import bsr, csr, dia, dia_solves, sell
from parcg.matrix.csr import Csr

# A denser format is taken if its padding multiplies the number of entries by no more than this.
_BSR_PADDING, _DIA_PADDING, _DIA_SOLVE_PADDING, _SELL_PADDING = 1.35, 1.35, 1.7, 1.5
# Beside a row of so many entries, a mispredicted branch is not worth avoiding.
_LONG_ROW = 32


Eliminate = Callable[[Callable[..., bool], Vector, Vector], tuple[Vector, Vector]]
"""Runs a factorisation kernel, given its values and work space. Returns the factor and the inverse pivots."""


class Factor:
    """The two triangular solves of an incomplete Cholesky factor. `csr` says what they do."""

    wants_single_scale = False

    def __init__(self, kernels: ModuleType, arrays: tuple[Vector, ...]) -> None:
        self._kernels = kernels
        self.bind(arrays)

    def bind(self, arrays: tuple[Vector, ...]) -> None:
        self._arrays, kernels = arrays, self._kernels
        self.forward, self.backward = partial(kernels.forward, *arrays), partial(kernels.backward, *arrays)

    @property
    def values(self) -> list[Vector]:
        return [array for array in self._arrays if array.dtype.kind in "fc"]

    def with_values(self, values: list[Vector]) -> "Factor":
        """Another factor on the same pattern."""
        new, given = copy(self), iter(values)
        new.bind(tuple(next(given) if array.dtype.kind in "fc" else array for array in self._arrays))
        return new


class Triangle(ABC):
    """What every format offers. `csr` says what `spmv` and `add_magnitudes` do."""

    arrays: Any
    """The values come last."""
    spmv: Callable[..., int]
    add_magnitudes: Callable[[Vector, Vector], None]

    @abstractmethod
    def bind(self, arrays: tuple[Vector, ...]) -> None:
        """Set the three above."""

    @abstractmethod
    def to_csr(self) -> Csr: ...

    @property
    def values(self) -> Vector:
        return self.arrays[-1]

    def with_values(self, values: Vector) -> "Triangle":
        """Another triangle on the same pattern."""
        new = copy(self)
        new.bind((*self.arrays[:-1], values))
        return new

    def without_zeros(self) -> "Triangle":
        """In the form that `cholesky` takes."""
        lower = self.to_csr()
        return CsrTriangle(lower.select(lower.values != 0))

    def cholesky(self, eliminate: Eliminate, has_fill: bool, formatted: Callable[[Csr], Factor]) -> Factor:
        """The factor on this pattern, in single precision. `formatted` does what `for_solves` does."""
        lower = self.to_csr()
        row = np.zeros(len(lower.indptr) - 1, lower.values.dtype)
        factor, inverse_pivots = eliminate(partial(cholesky.factorise, lower[:]), lower.values, row)
        single = np.empty(len(factor), np.complex64 if factor.dtype.kind == "c" else np.float32)
        cholesky.scale_rows(lower.indptr, factor, inverse_pivots, single)
        del factor, inverse_pivots, row  # lowers the peak of memory
        return formatted(lower._replace(values=single))


class CsrTriangle(Triangle):
    """Compressed rows, which suit every pattern and type."""

    def __init__(self, lower: Csr) -> None:
        self._reach = _reach(lower)
        self.bind(lower)

    def bind(self, arrays: tuple[Vector, ...]) -> None:
        self.arrays = Csr(*arrays)
        self.spmv = partial(csr.spmv, *arrays, self._reach)
        self.add_magnitudes = partial(csr.add_magnitudes, *arrays, True)

    def to_csr(self) -> Csr:
        return self.arrays


class SellTriangle(Triangle):
    """Sliced ELLPACK: rows of uneven lengths, sorted and bundled by fours."""

    def __init__(self, lower: Csr, arrays: tuple[Vector, ...]) -> None:
        self._row_indptr, self._reach = lower.indptr, _reach(lower)
        self.bind(arrays)

    def bind(self, arrays: tuple[Vector, ...]) -> None:
        self.arrays, self.spmv = arrays, partial(sell.spmv, *arrays, self._reach)
        self.add_magnitudes = partial(sell.add_magnitudes, *arrays[1:])

    @classmethod
    def attempt(cls, lower: Csr, for_solves: bool) -> "SellTriangle | None":
        """Only bundles that are made `for_solves` can solve."""
        n, lengths = len(lower.indptr) - 1, np.diff(lower.indptr)
        surprises = np.count_nonzero(lengths[6:] != lengths[:-6])  # a period of 2 or 3 is foreseen
        if _LONG_ROW * surprises <= len(lower.indices):
            return None
        keys = np.empty(n, np.uint64)
        sell.sort_keys(lower.indptr, lower.indices, for_solves, keys)
        keys.sort()
        room, most = int(_SELL_PADDING * len(lower.indices)), n // 2
        chunks = np.zeros(-(-n // int(sell.CHUNK)) + 1, index_type(n))
        rows, bundled = np.empty(4 * most, index_type(n)), Csr.empty(most, n, room, lower.values.dtype)
        if not sell.gather_rows(lower[:], keys, chunks, rows, bundled[:]):
            return None
        rows, indptr = rows[: 4 * int(chunks[-1])], bundled.indptr[: int(chunks[-1]) + 1]
        used = 4 * int(indptr[-1])
        return cls(lower, (chunks, rows, indptr, bundled.indices[:used], bundled.values[:used]))

    def to_csr(self) -> Csr:
        count, (indices, values) = int(self._row_indptr[-1]), self.arrays[-2:]
        lower = Csr(self._row_indptr, np.empty(count, indices.dtype), np.empty(count, values.dtype))
        sell.to_csr(self.arrays, lower[:])
        return lower


class BsrTriangle(Triangle):
    """Block compressed rows, of 3×3 blocks."""

    def __init__(self, lower: Csr, blocks: Csr) -> None:
        # One more, since the last row of the last block is loaded as four lanes.
        values = np.full(len(lower.indptr) + 9 * len(blocks.indices), -0.0, lower.values.dtype)
        self._reach = _reach(lower) + 4  # a block's padding reaches further than its entries
        self.bind(blocks._replace(values=values))
        bsr.fill_blocks(lower[:], self.arrays[:])

    def bind(self, arrays: tuple[Vector, ...]) -> None:
        self.arrays, self.spmv = Csr(*arrays), partial(bsr.spmv, *arrays, self._reach)
        self.add_magnitudes = partial(bsr.add_magnitudes, *arrays)

    @classmethod
    def attempt(cls, lower: Csr) -> "BsrTriangle | None":
        n = len(lower.indptr) - 1
        room = int(_BSR_PADDING * len(lower.indices) - n) // 9
        if n % 3 or room <= 0 or not _suits_simd(lower):
            return None
        blocks = Csr.empty(n // 3, n, room, lower.values.dtype)
        found = bsr.find_blocks(lower.indptr, lower.indices, blocks.indptr, blocks.indices)
        return cls(lower, blocks.trimmed()) if found else None

    def without_zeros(self) -> Triangle:
        return self  # its factorisation passes over them

    def cholesky(self, eliminate: Eliminate, has_fill: bool, formatted: Callable[[Csr], Factor]) -> Factor:
        blocks, n = self.arrays, 3 * (len(self.arrays.indptr) - 1)
        places = np.empty(n, blocks.indptr.dtype)
        factor, inverse_pivots = eliminate(
            partial(bsr_cholesky.factorise, blocks[:], has_fill), blocks.values, places
        )
        single = blocks._replace(values=np.zeros(len(factor), np.float32))
        bsr_cholesky.pack(blocks.indptr, factor, inverse_pivots, single.values)
        return Factor(bsr_cholesky, single)

    def to_csr(self) -> Csr:
        n = 3 * (len(self.arrays.indptr) - 1)
        lower = Csr.empty(n, n, len(self.arrays.values) - 1, self.arrays.values.dtype)
        bsr.to_csr(self.arrays[:], lower[:])
        return lower


class DiaTriangle(Triangle):
    """Sliced diagonals: tiles of four entries along a diagonal, for products."""

    def __init__(self, lower: Csr, cut: tuple[Vector, ...]) -> None:
        self._size, self._entries = len(lower.indptr) - 1, len(lower.indices)
        slice_indptr, codes, values = cut[:3]
        indptr = np.append(slice_indptr[: -1 : int(dia.CHUNK) // 4], slice_indptr[-1:])
        full, room = np.zeros_like(indptr), int(np.diff(indptr).max())
        work = np.empty(room, codes.dtype), np.empty(4 * room)
        dia.schedule(self._size, slice_indptr, (indptr, codes, values), full, *work)
        self._full, self._reach = full, _reach(lower)
        self.bind((indptr, codes, values))

    def bind(self, arrays: tuple[Vector, ...]) -> None:
        self.arrays, self.add_magnitudes = arrays, partial(dia.add_magnitudes, *arrays)
        self.spmv = partial(
            dia.spmv, *arrays, self._full, zeros(int(dia.CHUNK), arrays[2].dtype), self._reach
        )

    @classmethod
    def attempt(cls, lower: Csr) -> "DiaTriangle | None":
        cut = _cut(lower, _DIA_PADDING, chain_apart=False)
        return None if cut is None or cut[1].max(initial=0) >= dia.OFFSET_LIMIT else cls(lower, cut)

    def to_csr(self) -> Csr:
        lower = Csr.empty(self._size, self._size, self._entries, self.arrays[2].dtype)
        tiles, out = ((*each[:2], each[2].view(np.uint64)) for each in (self.arrays, lower))
        dia.to_csr(tiles, np.empty(int(dia.CHUNK), np.uint64), out)
        return lower


class DiaFactor(Factor):
    """Sliced diagonals, for solves. In a stencil's short rows the scale is a fair part of the traffic."""

    wants_single_scale = True

    def __init__(self, below: tuple[Vector, ...], above: tuple[Vector, ...]) -> None:
        self._reach = int(above[1].max(initial=0))
        self.bind((*below, *above))

    def bind(self, arrays: tuple[Vector, ...]) -> None:
        self._arrays, half = arrays, len(arrays) // 2
        self.forward = partial(dia_solves.forward, *arrays[:half])
        self.backward = partial(dia_solves.backward, *arrays[half:], self._reach)

    @classmethod
    def attempt(cls, lower: Csr, upper: Csr | None = None) -> "DiaFactor | None":
        """By default, `upper` is the transpose."""
        below = _cut(lower, _DIA_SOLVE_PADDING, chain_apart=True)
        if below is None or below[-1].mean() > 0.25:  # too many awkward slices
            return None
        upper = upper or Csr.of(lower.scipy(len(lower.indptr) - 1).T.tocsr())
        above = _cut(upper, _DIA_SOLVE_PADDING, chain_apart=True)
        return None if above is None else cls(below, above)


def _cut(triangle: Csr, padding: float, chain_apart: bool) -> tuple[Vector, ...] | None:
    n, dtype = len(triangle.indptr) - 1, triangle.values.dtype
    count, room = -(-n // 4), int(padding * len(triangle.indices)) // 4
    indptr, offsets = np.zeros(count + 1, index_type(room)), np.empty(room, index_type(n))
    values, awkward = aligned(4 * room, dtype), np.empty(count, bool)
    chain = zeros(4 * count * chain_apart, dtype)
    if not dia_solves.cut(*triangle, indptr, offsets, values, chain, awkward):
        return None
    return indptr, offsets[: indptr[-1]], values[: 4 * int(indptr[-1])], chain, awkward


def sliced_product(rows: Csr) -> Callable[[Vector, Vector], None] | None:
    """y = Ax by sliced diagonals, if they suit a whole square matrix."""
    n = len(rows.indptr) - 1
    if not _suits_simd(rows) or n >= 2**31:
        return None
    cut = _cut(
        rows._replace(indices=rows.indices + rows.indices.dtype.type(n)), _DIA_PADDING, chain_apart=False
    )
    return None if cut is None else partial(dia_solves.multiply_tiles, *cut[:3])


def _reach(lower: Csr) -> int:
    """How far from the diagonal the furthest entry lies."""
    rows = np.flatnonzero(lower.indptr[:-1] < lower.indptr[1:])
    return int((rows - lower.indices.take(lower.indptr.take(rows)).astype(np.int64)).max(initial=0))


def _suits_simd(lower: Csr) -> bool:
    return lower.values.dtype.kind == "f" and len(lower.values) > 0


def for_products(lower: Csr) -> Triangle:
    """The triangle in the format that multiplies fastest."""
    if not _suits_simd(lower):
        return CsrTriangle(lower)
    dense = BsrTriangle.attempt(lower) or DiaTriangle.attempt(lower)
    return dense or SellTriangle.attempt(lower, False) or CsrTriangle(lower)


def for_solves(lower: Csr) -> Factor:
    """A unit triangular factor in the format that solves fastest, if it is not one of blocks."""
    if _suits_simd(lower) and (sliced := DiaFactor.attempt(lower)):
        return sliced
    bundled = SellTriangle.attempt(lower, True) if _suits_simd(lower) else None
    return Factor(sell, bundled.arrays) if bundled else Factor(csr, lower)


def for_factorising(lower: Csr) -> Triangle:
    """The triangle in the format that is factorised fastest."""
    return BsrTriangle.attempt(lower) or CsrTriangle(lower)
