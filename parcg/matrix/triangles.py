"""Storage formats for a strictly lower triangle. The choice among them depends only on the pattern."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from parcg.arrays import Vector, aligned, index_type, zeros
from parcg.copies import changed
from parcg.kernels.factorisations import bsr_cholesky, cholesky
from parcg.kernels.formats import bsr, csr, dia, dia_solves, patterns, sell
from parcg.matrix.csr import Csr

# A format is used only if its padding multiplies the number of stored entries by at most this.
_BSR_PADDING = 1.35
_DIA_PADDING = 1.35
_DIA_SOLVE_PADDING = 1.7
_SELL_PADDING = 1.5
# SELL pays only if CSR would mispredict a row's length more than once in this many entries.
_ENTRIES_PER_MISPREDICTION = 32


Eliminate = Callable[[Callable[..., bool], Vector, Vector], tuple[Vector, Vector]]
"""Runs a factorisation kernel, given its values and work space. Returns the factor and the inverse pivots."""


class Factor:
    """The two triangular solves of an incomplete Cholesky factor. `kernels/formats/csr.py` defines them."""

    wants_single_scale = False
    """Whether the solves are faster if the diagonal scaling is stored in single precision."""

    def __init__(self, kernels: ModuleType, arrays: tuple[Vector, ...]) -> None:
        self._kernels = kernels
        self.bind(arrays)

    def bind(self, arrays: tuple[Vector, ...]) -> None:
        self._arrays = arrays
        kernels = self._kernels
        self.forward = partial(kernels.forward, *arrays)
        self.backward = partial(kernels.backward, *arrays)

    @property
    def values(self) -> list[Vector]:
        return [array for array in self._arrays if array.dtype.kind in "fc"]

    def with_values(self, values: list[Vector]) -> "Factor":
        """Another factor on the same pattern."""
        new = copy(self)
        given = iter(values)
        new.bind(tuple(next(given) if array.dtype.kind in "fc" else array for array in self._arrays))
        return new


class Triangle(ABC):
    """The interface of every format. `kernels/formats/csr.py` defines `spmv` and `add_magnitudes`."""

    arrays: Any
    """The format's arrays, of which the last holds the values."""
    spmv: Callable[..., int]
    add_magnitudes: Callable[[Vector, Vector], None]

    @abstractmethod
    def bind(self, arrays: tuple[Vector, ...]) -> None:
        """Store `arrays`, and bind the kernels `spmv` and `add_magnitudes` to them."""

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

    def for_columns(self) -> "Triangle":
        """One whose `spmv` takes several columns. The formats that use SIMD along the rows cannot."""
        return self.without_zeros()

    def without_zeros(self) -> "Triangle":
        """This triangle without its explicit zeros, so that they are not part of IC's pattern."""
        lower = self.to_csr()
        return CsrTriangle(lower.select(lower.values != 0))

    def cholesky(self, eliminate: Eliminate, has_fill: bool, formatted: Callable[[Csr], Factor]) -> Factor:
        """The incomplete factor on this pattern, in single precision.

        `formatted` converts it from CSR to a format for solves, as `for_solves` does.
        """
        lower = self.to_csr()
        row = np.zeros(len(lower.indptr) - 1, lower.values.dtype)
        factor, inverse_pivots = eliminate(partial(cholesky.factorise, lower[:]), lower.values, row)
        single = np.empty(len(factor), np.complex64 if factor.dtype.kind == "c" else np.float32)
        cholesky.scale_rows(lower.indptr, factor, inverse_pivots, single)
        del factor, inverse_pivots, row  # lowers the peak memory
        return formatted(lower._replace(values=single))


class CsrTriangle(Triangle):
    """CSR, which works for every pattern and type."""

    def __init__(self, lower: Csr) -> None:
        self._bandwidth = _bandwidth(lower)
        self.bind(lower)

    def bind(self, arrays: tuple[Vector, ...]) -> None:
        self.arrays = Csr(*arrays)
        self.spmv = partial(csr.spmv, *arrays, self._bandwidth)
        self.add_magnitudes = partial(csr.add_magnitudes, *arrays, True)

    def to_csr(self) -> Csr:
        return self.arrays


class SellTriangle(Triangle):
    """Sliced ELLPACK, for irregular row lengths: rows are sorted by length and stored in groups of four."""

    def __init__(self, lower: Csr, arrays: tuple[Vector, ...]) -> None:
        self._row_indptr = lower.indptr
        self._bandwidth = _bandwidth(lower)
        self.bind(arrays)

    def bind(self, arrays: tuple[Vector, ...]) -> None:
        self.arrays = arrays
        self.spmv = partial(sell.spmv, *arrays, self._bandwidth)
        self.add_magnitudes = partial(sell.add_magnitudes, *arrays[1:])

    @classmethod
    def attempt(cls, lower: Csr, for_solves: bool) -> "SellTriangle | None":
        """`lower` in this format, or None if it would not pay. Triangular solves need `for_solves`."""
        n = len(lower.indptr) - 1
        lengths = np.diff(lower.indptr)
        # The branch predictor learns row lengths that repeat with a period of 2 or 3.
        mispredictions = np.count_nonzero(lengths[6:] != lengths[:-6])
        if _ENTRIES_PER_MISPREDICTION * mispredictions <= len(lower.indices):
            return None
        keys = np.empty(n, np.uint64)
        sell.sort_keys(lower.indptr, lower.indices, for_solves, keys)
        keys.sort()
        capacity = int(_SELL_PADDING * len(lower.indices))
        max_bundles = n // 2
        chunks = np.zeros(-(-n // int(sell.CHUNK)) + 1, index_type(n))
        rows = np.empty(4 * max_bundles, index_type(n))
        bundled = Csr.empty(max_bundles, n, capacity, lower.values.dtype)
        if not sell.gather_rows(lower[:], keys, chunks, rows, bundled[:]):
            return None
        rows = rows[: 4 * int(chunks[-1])]
        indptr = bundled.indptr[: int(chunks[-1]) + 1]
        used = 4 * int(indptr[-1])
        return cls(lower, (chunks, rows, indptr, bundled.indices[:used], bundled.values[:used]))

    def to_csr(self) -> Csr:
        count = int(self._row_indptr[-1])
        indices, values = self.arrays[-2:]
        lower = Csr(self._row_indptr, np.empty(count, indices.dtype), np.empty(count, values.dtype))
        sell.to_csr(self.arrays, lower[:])
        return lower


class BsrTriangle(Triangle):
    """BSR with 3×3 blocks."""

    def __init__(self, lower: Csr, blocks: Csr) -> None:
        # One spare value at the end: the last block's last row is read by a four-wide SIMD load.
        values = np.full(len(lower.indptr) + 9 * len(blocks.indices), -0.0, lower.values.dtype)
        self._bandwidth = _bandwidth(lower) + 4  # a block's padding lies further out than its entries
        self.bind(blocks._replace(values=values))
        bsr.fill_blocks(lower[:], self.arrays[:])

    def bind(self, arrays: tuple[Vector, ...]) -> None:
        self.arrays = Csr(*arrays)
        self.spmv = partial(bsr.spmv, *arrays, self._bandwidth)
        self.add_magnitudes = partial(bsr.add_magnitudes, *arrays)

    @classmethod
    def attempt(cls, lower: Csr) -> "BsrTriangle | None":
        """`lower` in this format, or None if it would need too much padding."""
        n = len(lower.indptr) - 1
        capacity = int(_BSR_PADDING * len(lower.indices) - n) // 9
        if n % 3 or capacity <= 0 or not _suits_simd(lower):
            return None
        blocks = Csr.empty(n // 3, n, capacity, lower.values.dtype)
        found = bsr.find_blocks(lower.indptr, lower.indices, blocks.indptr, blocks.indices)
        return cls(lower, blocks.trimmed()) if found else None

    def blocks(self) -> tuple[Vector, ...]:
        """The pointers, columns and values of the off-diagonal blocks, and the entries within each node."""
        indptr, indices, values = self.arrays
        n = 3 * (len(indptr) - 1)
        return indptr, indices // 3, values[n:-1].reshape(-1, 3, 3), values[:n].reshape(-1, 3)

    def for_columns(self) -> Triangle:
        indptr, nodes, values, within = self.blocks()
        return changed(
            self, spmv=partial(bsr.spmv_of_columns, (indptr, nodes, values.ravel()), within.ravel())
        )

    def without_zeros(self) -> Triangle:
        return self  # the BSR factorisation skips zeros itself

    def cholesky(self, eliminate: Eliminate, has_fill: bool, formatted: Callable[[Csr], Factor]) -> Factor:
        blocks = self.arrays
        n = 3 * (len(self.arrays.indptr) - 1)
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
    """Sliced DIA, for products. A tile is four consecutive entries of one diagonal."""

    def __init__(self, lower: Csr, tiles: tuple[Vector, ...]) -> None:
        self._size = len(lower.indptr) - 1
        self._entries = len(lower.indices)
        slice_indptr, codes, values = tiles[:3]
        indptr = np.append(slice_indptr[: -1 : int(dia.CHUNK) // 4], slice_indptr[-1:])
        full = np.zeros_like(indptr)
        capacity = int(np.diff(indptr).max())
        work = np.empty(capacity, codes.dtype), np.empty(4 * capacity)
        self._bandwidth = int(codes.max(initial=0))  # they are still the offsets
        dia.schedule(self._size, slice_indptr, (indptr, codes, values), full, *work)
        self._full = full
        self.bind((indptr, codes, values))

    def bind(self, arrays: tuple[Vector, ...]) -> None:
        self.arrays = arrays
        self.add_magnitudes = partial(dia.add_magnitudes, *arrays)
        self.spmv = partial(
            dia.spmv, *arrays, self._full, zeros(int(dia.CHUNK), arrays[2].dtype), self._bandwidth
        )

    @classmethod
    def attempt(cls, lower: Csr) -> "DiaTriangle | None":
        """`lower` in this format, or None if it would need too much padding."""
        tiles = _tiled(lower, _DIA_PADDING, chain_apart=False)
        if tiles is None or tiles[1].max(initial=0) >= dia.OFFSET_LIMIT:
            return None
        return cls(lower, tiles)

    def to_csr(self) -> Csr:
        lower = Csr.empty(self._size, self._size, self._entries, self.arrays[2].dtype)
        tiles, out = ((*each[:2], each[2].view(np.uint64)) for each in (self.arrays, lower))
        dia.to_csr(tiles, np.empty(int(dia.CHUNK), np.uint64), out)
        return lower


class DiaFactor(Factor):
    """Sliced DIA, for solves. A stencil's rows are short, so reading the scaling is much of the traffic."""

    wants_single_scale = True

    def __init__(self, below: tuple[Vector, ...], above: tuple[Vector, ...]) -> None:
        self._bandwidth = int(above[1].max(initial=0))
        self.bind((*below, *above))

    def bind(self, arrays: tuple[Vector, ...]) -> None:
        self._arrays = arrays
        half = len(arrays) // 2
        self.forward = partial(dia_solves.forward, *arrays[:half])
        self.backward = partial(dia_solves.backward, *arrays[half:], self._bandwidth)

    def solve_transposed(self, z: Vector) -> None:
        """z = (I + L)⁻ᵀ(I + U)⁻ᵀz."""
        half = len(self._arrays) // 2
        dia_solves.solve_by_columns(*self._arrays[half:-1], 1, z)
        dia_solves.solve_by_columns(*self._arrays[: half - 1], -1, z)

    @classmethod
    def attempt(cls, lower: Csr, upper: Csr | None = None) -> "DiaFactor | None":
        """The factor in this format, or None if it would not pay. `upper` defaults to `lower` transposed."""
        below = _tiled(lower, _DIA_SOLVE_PADDING, chain_apart=True)
        if below is None or below[-1].mean() > 0.25:  # too many slices would have to be solved without SIMD
            return None
        upper = upper or Csr.of(lower.scipy(len(lower.indptr) - 1).T.tocsr())
        above = _tiled(upper, _DIA_SOLVE_PADDING, chain_apart=True)
        return None if above is None else cls(below, above)


def _tiled(triangle: Csr, padding: float, chain_apart: bool) -> tuple[Vector, ...] | None:
    """The arrays of `dia_solves.cut`, or None if padding would multiply the entries by more than `padding`.

    With `chain_apart`, the diagonal next to the main one is stored separately, as the solves need it.
    """
    n = len(triangle.indptr) - 1
    dtype = triangle.values.dtype
    count = -(-n // 4)
    capacity = int(padding * len(triangle.indices)) // 4
    indptr = np.zeros(count + 1, index_type(capacity))
    offsets = np.empty(capacity, index_type(n))
    values = aligned(4 * capacity, dtype)
    awkward = np.empty(count, bool)
    chain = zeros(4 * count if chain_apart else 0, dtype)
    if not dia_solves.cut(*triangle, indptr, offsets, values, chain, awkward):
        return None
    return indptr, offsets[: indptr[-1]], values[: 4 * int(indptr[-1])], chain, awkward


def product_tiles(rows: Csr) -> tuple[Vector, ...] | None:
    """Both triangles of a square matrix in sliced DIA, for `multiply_tiles`. None if it is unsuited."""
    n = len(rows.indptr) - 1
    if not _suits_simd(rows) or n >= 2**31:
        return None
    # Shift the columns by n, so that the offsets of both triangles have the same sign.
    shifted = rows._replace(indices=rows.indices + rows.indices.dtype.type(n))
    tiles = _tiled(shifted, _DIA_PADDING, chain_apart=False)
    return None if tiles is None else tiles[:3]


def _bandwidth(lower: Csr) -> int:
    return patterns.bandwidth(lower.indptr, lower.indices)


def _suits_simd(lower: Csr) -> bool:
    return lower.values.dtype.kind == "f" and len(lower.values) > 0


def for_products(lower: Csr) -> Triangle:
    """The triangle in the format that multiplies fastest."""
    if not _suits_simd(lower):
        return CsrTriangle(lower)
    dense = BsrTriangle.attempt(lower) or DiaTriangle.attempt(lower)
    return dense or SellTriangle.attempt(lower, for_solves=False) or CsrTriangle(lower)


def for_solves(lower: Csr) -> Factor:
    """A unit triangular factor in the format that solves fastest. A BSR factor does not come through here."""
    if not _suits_simd(lower):
        return Factor(csr, lower)
    sliced = DiaFactor.attempt(lower)
    if sliced:
        return sliced
    bundled = SellTriangle.attempt(lower, for_solves=True)
    return Factor(sell, bundled.arrays) if bundled else Factor(csr, lower)


def for_factorising(lower: Csr) -> Triangle:
    """The triangle in the format that is factorised fastest."""
    return BsrTriangle.attempt(lower) or CsrTriangle(lower)
