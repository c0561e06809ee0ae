"""Formats for a strictly lower triangle, and the choice among them from its pattern alone."""

from typing import Any

import numpy as np

from parcg.arrays import Vector, index_type
from parcg.kernels import nodes, rows, slices
from parcg.matrix.csr import Csr

# A denser format is taken if its padding adds no more than this to the number of entries.
_NODE_PADDING, _SLICE_PADDING = 1.35, 1.7


class RowTriangle:
    """Compressed rows, which suit every pattern and type."""

    kernels: Any = rows

    def __init__(self, lower: Csr) -> None:
        self.indptr, self.indices, self.values = lower

    def arrange(self, like: Csr) -> Vector:
        """The values of another triangle with the same pattern, in this format's order."""
        return like.values

    def to_rows(self, values: Vector) -> Csr:
        """This pattern with `values` in it. Padding is −0.0."""
        return Csr(self.indptr, self.indices, values)

    def forward(self, scale: Vector, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        return self.kernels.forward(self.indptr, self.indices, self.values, scale, r, alpha, z)

    def backward(self, scale: Vector, z: Vector) -> None:
        self.kernels.backward(self.indptr, self.indices, self.values, scale, z)


class NodeTriangle(RowTriangle):
    """Dense 3×3 blocks."""

    kernels = nodes

    def __init__(self, lower: Csr, blocks: Csr) -> None:
        self.indptr, self.indices = blocks.indptr, blocks.indices
        self.values = self.arrange(lower)

    @classmethod
    def attempt(cls, lower: Csr) -> "NodeTriangle | None":
        n = len(lower.indptr) - 1
        room = int(_NODE_PADDING * len(lower.indices) - n) // 9
        if n % 3 or room <= 0 or lower.values.dtype.kind == "c":
            return None
        blocks = Csr.empty(n // 3, n, room, lower.values.dtype)
        found = nodes.find_blocks(lower.indptr, lower.indices, blocks.indptr, blocks.indices)
        return cls(lower, blocks.trimmed()) if found else None

    def arrange(self, like: Csr) -> Vector:
        # One more, since the last row of the last block is loaded as four lanes.
        values = np.full(len(like.indptr) + 9 * len(self.indices), -0.0, like.values.dtype)
        nodes.fill_blocks(*like, self.indptr, self.indices, values)
        return values

    def to_rows(self, values: Vector) -> Csr:
        n = 3 * (len(self.indptr) - 1)
        lower = Csr.empty(n, n, len(values) - 1, values.dtype)
        nodes.to_rows(self.indptr, self.indices, values, *lower)
        return lower


class SliceTriangle:
    """Tiles along the diagonals. For solves only."""

    def __init__(self, lower: tuple[Vector, ...], upper: tuple[Vector, ...]) -> None:
        self.lower, self.upper = lower, upper
        self.reach = int(upper[1].max(initial=0))

    @classmethod
    def attempt(cls, lower: Csr) -> "SliceTriangle | None":
        if lower.values.dtype.kind == "c" or (below := cls._cut(lower)) is None:
            return None
        above = cls._cut(Csr.of(lower.scipy(len(lower.indptr) - 1).T.tocsr()))
        return None if above is None else cls(below, above)

    @staticmethod
    def _cut(triangle: Csr) -> tuple[Vector, ...] | None:
        n, dtype = len(triangle.indptr) - 1, triangle.values.dtype
        count, room = -(-n // 4), int(_SLICE_PADDING * len(triangle.indices)) // 4
        indptr, offsets = np.zeros(count + 1, index_type(room)), np.empty(room, index_type(n))
        values, chain, awkward = np.empty(4 * room, dtype), np.zeros(4 * count, dtype), np.empty(count, bool)
        if not slices.cut(*triangle, indptr, offsets, values, chain, awkward) or awkward.sum() > count / 4:
            return None
        return indptr, offsets[: indptr[-1]], values[: 4 * int(indptr[-1])], chain, awkward

    def forward(self, scale: Vector, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        return slices.forward(*self.lower, scale, r, alpha, z)

    def backward(self, scale: Vector, z: Vector) -> None:
        slices.backward(*self.upper, self.reach, scale, z)


def for_products(lower: Csr) -> RowTriangle:
    """The triangle in the format that multiplies fastest."""
    return NodeTriangle.attempt(lower) or RowTriangle(lower)


def for_solves(lower: Csr) -> RowTriangle | SliceTriangle:
    """The triangle in the format that solves fastest."""
    return NodeTriangle.attempt(lower) or SliceTriangle.attempt(lower) or RowTriangle(lower)
