"""Distributed block compressed rows (BSR), in which multigrid holds its levels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Arrays, Indices, Vector
from parcg.errors import InputError
from parcg.kernels.multigrid import block_rows
from parcg.matrix.blocks import SymmetricBlock
from parcg.matrix.csr import Csr
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout

INDEX = np.uint32


def side(length: int) -> tuple[int, ...]:
    return (0,) * length


@dataclass(frozen=True)
class ParBsr:
    """Compressed rows of blocks. Columns number the nodes that this rank owns in `columns`, then `ghosts`."""

    indptr: Indices
    indices: Indices
    values: Vector
    """Of shape (entries, m, n)."""
    columns: Layout
    ghosts: Indices

    @property
    def arrays(self) -> Arrays:
        return self.indptr, self.indices, self.values.reshape(-1)

    @property
    def sides(self) -> tuple[tuple[int, ...], ...]:
        return side(self.values.shape[1]), side(self.values.shape[2])

    @property
    def height(self) -> int:
        return len(self.indptr) - 1

    @property
    def width(self) -> int:
        return self.columns.count + len(self.ghosts)

    def room(self, height: int, entries: int, block: tuple[int, ...] = (), dtype: Any = None) -> "ParBsr":
        """A matrix on the same columns, for a kernel to fill."""
        if entries >= 2**32:
            raise InputError(
                "AMG needs fewer than 2³² entries a rank in each of its products: use more ranks"
            )
        values = np.empty((entries, *(block or self.values.shape[1:])), dtype or self.values.dtype)
        return replace(
            self, indptr=np.zeros(height + 1, INDEX), indices=np.empty(entries, INDEX), values=values
        )

    def work(self) -> tuple[Indices, Vector]:
        """The work space of a kernel that fills this matrix."""
        return np.zeros(self.width, INDEX), np.zeros(self.width * self.values[0].size, self.values.dtype)

    def trimmed(self) -> "ParBsr":
        """Gives back the room that was not filled."""
        for array in (self.indices, self.values):
            array.resize((self.indptr[-1], *array.shape[1:]), refcheck=False)
        return self

    @property
    def single(self) -> Any:
        """The type in which the cycle holds such values."""
        return np.complex64 if self.values.dtype.kind == "c" else np.float32

    def scatter_of_unknowns(self) -> Scatter:
        """For vectors that this matrix multiplies. Collective."""
        n, nodes = self.values.shape[2], self.columns
        return Scatter(
            Layout(n * nodes.count, comm=nodes.comm), (n * self.ghosts[:, None] + np.arange(n)).ravel()
        )

    def global_columns(self, entries: Any) -> Indices:
        local = self.indices[entries].astype(np.int64)
        own = local < self.columns.count
        local[~own] = self.ghosts[local[~own] - self.columns.count]
        return local + own * self.columns.start

    def with_rows(self, lengths: Indices, numbers: Indices, values: Vector) -> "ParBsr":
        """With further rows below, given with global columns. New ghosts go after the old."""
        count, own = self.columns.count, (numbers >= self.columns.start) & (numbers < self.columns.stop)
        ghosts = np.concatenate([self.ghosts, np.setdiff1d(numbers[~own], self.ghosts)])
        order, local = np.argsort(ghosts), numbers - self.columns.start
        local[~own] = count + order[np.searchsorted(ghosts, numbers[~own], sorter=order)]
        if not len(lengths):
            return self
        indptr = np.concatenate([self.indptr, (len(self.indices) + np.cumsum(lengths)).astype(INDEX)])
        indices = np.concatenate([self.indices, local.astype(INDEX)])
        return ParBsr(indptr, indices, np.concatenate([self.values, values]), self.columns, ghosts)

    def with_tidy_ghosts(self) -> "ParBsr":
        """With only the ghosts in use, ascending. Renumbers in place."""
        count = self.columns.count
        far = np.flatnonzero(self.indices >= count)
        ghosts, places = np.unique(self.ghosts[self.indices[far] - count], return_inverse=True)
        self.indices[far] = count + places
        return replace(self, ghosts=ghosts)


def ghost_nodes(A: ParMatrix, m: int) -> tuple[Indices, Indices]:
    """The nodes of A's ghosts, and each ghost's column once whole nodes follow this rank's own."""
    ghosts, place = np.unique(A.halo.ghosts // m, return_inverse=True)
    return ghosts, (A.columns.count + m * place + A.halo.ghosts % m).astype(INDEX)


def from_blocks(local: sp.csr_array, m: int, n: int, nodes: Layout, ghosts: Indices) -> ParBsr:
    blocks = sp.bsr_array(local.tobsr((m, n)))
    return ParBsr(blocks.indptr.astype(INDEX), blocks.indices.astype(INDEX), blocks.data, nodes, ghosts)


def from_matrix(A: ParMatrix, nodes: Layout, m: int) -> ParBsr:
    """A Hermitian matrix in blocks of m×m. Local."""
    assert isinstance(A.diagonal_block, SymmetricBlock)
    n, lower, (ghosts, places) = A.rows.count, A.diagonal_block.triangle.to_csr(), ghost_nodes(A, m)
    far, none = A.offdiagonal_block._replace(indices=places[A.offdiagonal_block.indices]), np.empty(0, INDEX)
    rows = ParBsr(none, none, np.empty((0, 1, 1), A.dtype), nodes, ghosts)
    rows = rows.room(n, 2 * len(lower.values) + n + len(far.values))
    block_rows.unfold(lower[:], A.diagonal, A.boundary, far[:], rows.arrays)
    return rows if m == 1 else from_blocks(Csr(*rows.arrays).scipy(m * rows.width), m, m, nodes, ghosts)
