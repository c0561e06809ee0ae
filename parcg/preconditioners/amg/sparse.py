"""Distributed sparse matrices of small blocks, and their products across the ranks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector, pointers
from parcg.errors import InputError
from parcg.kernels.multigrid import block_rows
from parcg.matrix.blocks import SymmetricBlock
from parcg.matrix.csr import Csr
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.exchange import Redistribution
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
    def arrays(self) -> tuple[Indices, Indices, Vector]:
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


def from_matrix(A: ParMatrix, nodes: Layout, m: int) -> ParBsr:
    """A Hermitian matrix in blocks of m×m. Local."""
    assert isinstance(A.diagonal_block, SymmetricBlock)
    n, lower = A.rows.count, A.diagonal_block.lower_triangle()
    ghosts, place = np.unique(A.halo.ghosts // m, return_inverse=True)
    far = (n + m * place + A.halo.ghosts % m).astype(INDEX)[A.offdiagonal_block.indices]
    none = np.empty(0, INDEX)
    rows = ParBsr(none, none, np.empty((0, 1, 1), A.dtype), nodes, ghosts).room(
        n, 2 * len(lower.values) + n + len(far)
    )
    block_rows.unfold(
        tuple(lower),
        A.diagonal_block.diagonal,
        A.boundary,
        (A.offdiagonal_block.indptr, far, A.offdiagonal_block.values),
        *rows.arrays,
    )
    if m == 1:
        return rows
    blocks = sp.bsr_array(Csr(*rows.arrays).scipy(m * rows.width).tobsr((m, m)))
    return ParBsr(blocks.indptr.astype(INDEX), blocks.indices.astype(INDEX), blocks.data, nodes, ghosts)


def _product(pattern: tuple[Indices, Indices], values: Vector | None, right: ParBsr, guess: int) -> ParBsr:
    """Local. `guess` is the number of entries to make room for at first."""
    height, (inside, n) = len(pattern[0]) - 1, right.values.shape[1:]
    m = inside if values is None else values.shape[1]
    flat, sides = None if values is None else values.reshape(-1), (side(m), side(inside), side(n))
    result, row = right.room(height, guess + right.width + 1, (m, n)), 0
    work = result.work()
    while (row := block_rows.product(pattern, flat, right.arrays, sides, row, work, *result.arrays)) < height:
        done, filled = result, int(result.indptr[row])
        result = replace(done.room(0, 2 * len(done.indices)), indptr=done.indptr)
        result.indices[:filled], result.values[:filled] = done.indices[:filled], done.values[:filled]
    return result.trimmed()


def _send_rows(
    matrix: ParBsr, rows: Indices, redistribution: Redistribution
) -> tuple[Indices, Indices, Vector]:
    """Send `rows`, route.sent[k] of them in turn to rank k. Returns lengths, global columns and values."""
    starts = matrix.indptr[rows].astype(np.int64)
    lengths = matrix.indptr[rows + 1].astype(np.int64) - starts
    ends = pointers(lengths)
    entries = np.repeat(starts - ends[:-1], lengths) + np.arange(ends[-1])
    by_entry = Redistribution(redistribution.mpi, np.diff(ends[pointers(redistribution.sent)]))
    columns, values = matrix.global_columns(entries), matrix.values[entries]
    return redistribution.forward(lengths), by_entry.forward(columns), by_entry.forward(values)


def galerkin(A: ParBsr, halo: Scatter, P: ParBsr, coarse_halo: Scatter) -> tuple[ParBsr, ParBsr]:
    """PᴴAP, and Pᴴ with a row for each of P's local columns. The plans are those of A's ghosts and of P's."""
    mpi, owned = P.columns.mpi, P.columns.count
    rows_of_ghosts = _send_rows(P, halo.shared.astype(np.int64), halo.redistribution.reversed())
    with mpi.together():
        R = P.room(P.width, len(P.indices), P.values.shape[:0:-1])
        block_rows.adjoint(P.arrays, P.sides, *R.arrays)
        whole_P, guess = P.with_rows(*rows_of_ghosts), len(P.indices)
        if P.values.shape[1:] == (1, 1):  # reads memory in order
            RA = _product(R.arrays[:2], R.values, A, 4 * guess)
            partial = _product(RA.arrays[:2], RA.values, whole_P, 2 * guess)
            del RA
        else:  # keeps the blocks' long side in the SIMD lanes
            partial = _product(
                R.arrays[:2], R.values, _product(A.arrays[:2], A.values, whole_P, 4 * guess), guess
            )
        del whole_P
    contributions = _send_rows(partial, np.arange(owned, P.width), coarse_halo.redistribution)
    with mpi.together():
        targets = np.concatenate([np.arange(owned), coarse_halo.shared.astype(np.int64)])
        sources = np.concatenate([np.arange(owned), P.width + np.arange(len(coarse_halo.shared))])
        pattern = pointers(np.bincount(targets, minlength=owned)), sources[np.argsort(targets, kind="stable")]
        parts = partial.with_rows(*contributions)
        coarse = _product(
            (pattern[0].astype(INDEX), pattern[1].astype(INDEX)), None, parts, len(parts.indices)
        )
    return coarse.with_tidy_ghosts(), R
