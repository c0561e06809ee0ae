"""Distributed block compressed rows (BSR), the format of matrix products and of multigrid's levels."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Arrays, Indices, Vector, distinct, pointers
from parcg.errors import InputError
from parcg.kernels.formats import intake, patterns
from parcg.kernels.multigrid import block_rows
from parcg.matrix.blocks import GeneralBlock
from parcg.matrix.csr import Csr, from_entries
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.triangles import BsrTriangle
from parcg.parallel.exchange import Redistribution
from parcg.parallel.layout import Layout

INDEX = np.uint32
ALL: Indices = np.empty(0, INDEX)
"""Given to a kernel in place of a list of rows or entries, it selects them all."""


def side(length: int) -> tuple[int, ...]:
    """A block dimension as the length of a tuple, which Numba knows at compile time."""
    return (0,) * length


@dataclass
class ParBsr:
    """Compressed rows of blocks. Columns number the nodes that this rank owns in `columns`, then `ghosts`."""

    indptr: Indices
    indices: Indices
    values: Vector
    """Of shape (entries, m, n)."""
    columns: Layout
    ghosts: Indices
    upper: Indices | None = None
    """Where each row's on-rank blocks above the diagonal begin, if they are last and the diagonal first."""

    def __post_init__(self) -> None:
        self.height = len(self.indptr) - 1
        """The local rows of blocks."""
        self.width = self.columns.count + len(self.ghosts)
        """The local columns of blocks, ghosts included."""
        self.sides = (0,) * self.values.shape[1], (0,) * self.values.shape[2]
        """The `side` of each dimension of a block."""

    @property
    def arrays(self) -> Arrays:
        """As the kernels take them."""
        return self.indptr, self.indices, self.values.reshape(-1)

    @property
    def lengths(self) -> Indices:
        return self.indptr[1:] - self.indptr[:-1]

    @property
    def checksum(self) -> int:
        """Of the sparsity pattern."""
        return hash((*map(intake.checksum, (self.indptr, self.indices)), zlib.crc32(self.ghosts.data)))

    def room(self, height: int, entries: int, block: tuple[int, ...] = (), dtype: Any = None) -> "ParBsr":
        """An empty matrix on the same columns, with room for `entries` blocks, for a kernel to fill."""
        if entries >= 2**32:
            raise InputError(
                "a product of matrices, as in AMG, needs fewer than 2³² entries a rank: use more ranks"
            )
        values = np.empty((entries, *(block or self.values.shape[1:])), dtype or self.values.dtype)
        return ParBsr(
            np.zeros(height + 1, INDEX), np.empty(entries, INDEX), values, self.columns, self.ghosts
        )

    def permuted(self, order: Indices, new: Indices) -> "ParBsr":
        """A square matrix's rows in this `order`, with column j renumbered as new[j], and with `upper`."""
        n = self.height
        moved, upper = self.room(n, len(self.indices) + n), np.empty(n, INDEX)
        block_rows.permute(self.arrays, side(self.values.shape[1] ** 2), order, new, moved.arrays, upper)
        moved.upper = upper
        return moved.trimmed()

    def without_values(self) -> "ParBsr":
        """The pattern, with the shape and the type of the blocks."""
        return replace(self, values=np.empty((0, *self.values.shape[1:]), self.values.dtype))

    def work(self) -> tuple[Indices, Vector]:
        """The work space of a kernel that fills this matrix."""
        return np.zeros(self.width, INDEX), np.zeros(self.width * self.values[0].size, self.values.dtype)

    def trimmed(self) -> "ParBsr":
        """Frees the room that was not filled, in place."""
        for array in (self.indices, self.values):
            array.resize((self.indptr[-1], *array.shape[1:]), refcheck=False)
        return self

    @property
    def single(self) -> Any:
        """The single-precision type for these values."""
        return np.complex64 if self.values.dtype.kind == "c" else np.float32

    def sent_rows(self, rows: Indices, redistribution: Redistribution) -> Arrays:
        """Send `rows` by `redistribution`. Returns the lengths, global columns and values that arrive."""
        if not redistribution.sent.total and not redistribution.received.total:
            return rows, rows, self.values[:0]
        starts = self.indptr.take(rows).astype(np.int64)
        lengths = self.indptr[1:].take(rows) - starts
        places = (starts + lengths - lengths.cumsum()).repeat(lengths)
        places += np.arange(len(places))
        local = self.indices.take(places).astype(np.int64)
        columns = local + self.columns.start
        is_ghost = local >= self.columns.count
        columns[is_ghost] = self.ghosts[local[is_ghost] - self.columns.count]
        values = self.values.take(places, axis=0)
        arriving = redistribution.exchange(lengths)
        columns, values = redistribution.expanded(lengths, arriving).exchange_packed(columns, values)
        return arriving, columns, values

    def of_rows(self, lengths: Indices, numbers: Indices, values: Vector) -> "ParBsr":
        """Other rows, given with global columns, on this matrix's columns. New ghosts go after the old."""
        count = self.columns.count
        local = numbers - self.columns.start
        far = (local.view(np.uint64) >= count).nonzero()[0]
        ghosts, place = distinct(np.concatenate([self.ghosts, numbers.take(far)]))
        known, is_new = len(self.ghosts), np.ones(len(ghosts), bool)
        is_new[place[:known]] = False
        order = np.concatenate([place[:known], is_new.nonzero()[0]])
        local[far] = order.argsort().take(place[known:]) + count
        ghosts = ghosts.take(order)
        return ParBsr(pointers(lengths).astype(INDEX), local.astype(INDEX), values, self.columns, ghosts)

    def with_rows(self, lengths: Indices, numbers: Indices, values: Vector) -> "ParBsr":
        """With further rows below, as `of_rows` takes them."""
        if not len(lengths):
            return self
        more = self.of_rows(lengths, numbers, values)
        indptr = np.concatenate([self.indptr, self.indptr[-1] + more.indptr[1:]])
        indices, values = np.concatenate([self.indices, more.indices]), np.concatenate([self.values, values])
        return ParBsr(indptr, indices, values, self.columns, more.ghosts)

    def with_ghosts(self, used: Indices) -> "ParBsr":
        """With only the ghosts at the places `used`, in ascending order. Renumbers in place."""
        count = self.columns.count
        if len(used):
            used = used[self.ghosts[used].argsort()]
            new = np.arange(self.width, dtype=INDEX)
            new[count + used] = np.arange(count, count + len(used))
            patterns.renumber(self.indices, new)
        return ParBsr(self.indptr, self.indices, self.values, self.columns, self.ghosts[used], self.upper)


def ghost_nodes(A: ParMatrix, m: int) -> tuple[Indices, Indices]:
    """The nodes that A's ghosts belong to, and each ghost's local column if those nodes are stored whole."""
    ghosts, place = distinct(A.halo.ghosts // m) if m > 1 else (A.halo.ghosts, np.arange(len(A.halo.ghosts)))
    return ghosts, (A.columns.count + m * place + A.halo.ghosts % m).astype(INDEX)


def from_blocks(local: sp.csr_array, m: int, n: int, nodes: Layout, ghosts: Indices) -> ParBsr:
    """From SciPy rows with local column numbers, in blocks of m×n. It may share their arrays."""
    blocks = local if m * n == 1 else local.tobsr((m, n))
    indptr, indices = (
        a.view(INDEX) if a.itemsize == 4 else a.astype(INDEX) for a in (blocks.indptr, blocks.indices)
    )
    return ParBsr(indptr, indices, blocks.data.reshape(-1, m, n), nodes, ghosts)


def _in_blocks(local: Csr, m: int, nodes: Layout, ghosts: Indices) -> ParBsr:
    if m > 1:
        return from_blocks(local.scipy(m * (nodes.count + len(ghosts))), m, m, nodes, ghosts)
    indptr, indices = (each.astype(INDEX, copy=False) for each in local[:2])  # SciPy may copy them all
    return ParBsr(indptr, indices, local.values.reshape(-1, 1, 1), nodes, ghosts)


def from_matrix(A: ParMatrix, nodes: Layout, m: int) -> ParBsr:
    """A square matrix in blocks of m×m. Local."""
    if isinstance(A.diagonal_block, GeneralBlock):
        return from_rectangular(A, m, m, A.dtype)
    ghosts, coupling = _coupling(A, m)
    triangle = A.diagonal_block.triangle
    far = _in_blocks(coupling, m, nodes, ghosts)
    within_nodes = None
    if m == 3 and isinstance(triangle, BsrTriangle):
        indptr, columns, blocks, within_nodes = triangle.blocks()
        lower = ParBsr(
            indptr.astype(INDEX, copy=False), columns.astype(INDEX, copy=False), blocks, nodes, ghosts
        )
    else:
        lower = _in_blocks(triangle.to_csr(), m, nodes, ghosts)
    rows = lower.room(lower.height, 2 * len(lower.indices) + lower.height + len(far.indices))
    rows.upper = np.empty(rows.height, INDEX)
    block_rows.unfold(lower.arrays, A.diagonal, far.arrays, side(m), rows.arrays, rows.upper)
    if within_nodes is not None:
        i, j = np.tril_indices(3, -1)
        diagonal_blocks = rows.indptr[:-1, None]  # each is the first of its row
        rows.values[diagonal_blocks, i, j] = rows.values[diagonal_blocks, j, i] = within_nodes
    return rows.trimmed()


def from_rectangular(A: ParMatrix, m: int, n: int, dtype: np.dtype) -> ParBsr:
    """A copy of a matrix of any shape, in blocks of m×n. Local."""
    ghosts, coupling = _coupling(A, n)
    block, width = A.diagonal_block, A.columns.count + n * len(ghosts)
    if isinstance(block, GeneralBlock):
        own = block.rows.scipy(width)
    else:
        own = from_entries(*block.entries(), (A.rows.count, width))
    local = (own + coupling.scipy(width)).astype(dtype, copy=False)
    return from_blocks(local, m, n, A.columns.scaled(1, n), ghosts)


def _coupling(A: ParMatrix, m: int) -> tuple[Indices, Csr]:
    """The ghost nodes, and the off-diagonal block with all its rows and with the columns of whole nodes."""
    ghosts, places = ghost_nodes(A, m)
    block, lengths = A.offdiagonal_block, np.zeros(A.rows.count + 1, INDEX)
    lengths[1:][A.boundary] = np.diff(block.indptr)
    return ghosts, block._replace(indptr=lengths.cumsum(dtype=INDEX), indices=places.take(block.indices))


def to_rows(A: ParBsr) -> sp.csr_array:
    """This rank's rows for SciPy, with global column numbers. It may take over A's values. Local."""
    block = A.values.shape[1:]
    shape = A.height * block[0], A.columns.size * block[1]
    index = np.int32 if max(shape[1], A.values.size) < 2**31 else np.int64
    numbers = np.append(np.arange(A.columns.start, A.columns.stop), A.ghosts).astype(index)
    pattern = numbers[A.indices], A.indptr.astype(index)
    if block == (1, 1):
        local = sp.csr_array((A.values.reshape(-1), *pattern), shape)
    else:
        local = sp.bsr_array((A.values, *pattern), shape, blocksize=block).tocsr()
    local.sort_indices()
    return local


def to_matrix(A: ParBsr, rows: Layout) -> ParMatrix:
    """A copy as an ordinary matrix, whose scalar rows have the layout `rows`. Collective."""
    with rows.mpi.together():
        local = to_rows(replace(A, values=A.values.copy()))
    return ParMatrix(local, rows, A.columns.scaled(A.values.shape[2]))
