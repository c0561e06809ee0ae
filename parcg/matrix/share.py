"""A rank's share of a matrix, and the distributed products."""

import math
from copy import copy
from functools import partial

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector, index_type, pointers
from parcg.kernels import products
from parcg.kernels.vectors import take_advanced
from parcg.matrix.blocks import Entries, HalfBlock, WholeBlock, square_block
from parcg.matrix.csr import Csr, from_entries
from parcg.matrix.intake import Rows
from parcg.matrix.linear_map import Action
from parcg.matrix.symmetry import TOLERANCE, noise_floor, worst_across_ranks, worst_of
from parcg.parallel.halo import HaloPlan
from parcg.parallel.layout import Layout


class Share(Action):
    """The rows of one rank: a `block` in its own columns, and a `coupling` to the halo.

    Only the rows listed in `boundary` have a coupling, and its columns number the halo's ghosts.
    """

    block: HalfBlock | WholeBlock
    halo: HaloPlan
    defect = math.inf
    """How far the whole matrix is from Hermitian."""
    block_size = 1
    grid: tuple[int, ...] | None = None
    """The sides of the regular grid that its nodes fill, if they do."""

    def __init__(
        self, local: sp.csr_array, rows: Layout, columns: Layout, halo: HaloPlan | None = None
    ) -> None:
        """`halo` is an earlier plan, which is kept if it still fits."""
        team, square = rows._team, rows == columns
        self.rows, self.columns, self.dtype = rows, columns, local.dtype
        with team.together():
            given = Rows.of(local, columns.start, columns.stop)
            given.require_finite(rows.start)
            if square:
                self.block, self.diagonal, inside = square_block(given)
            else:
                self.block = WholeBlock(given.inside())
            i, j, values = given.outside_entries()
            ghosts, ghost = np.unique(j, return_inverse=True)
            boundary, lengths = np.unique(i, return_counts=True)
            self.boundary = boundary.astype(index_type(rows._count))
            indptr = pointers(lengths).astype(index_type(len(values)))
            self.coupling = Csr(indptr, ghost.astype(index_type(len(ghosts))), values)
        self.entries = given.entries
        if team.any(halo is None or not np.array_equal(halo.ghosts, ghosts)):
            halo = HaloPlan(columns, ghosts)
        assert halo is not None
        self.halo = halo
        if square:
            assert self.diagonal is not None
            across = worst_across_ranks(
                rows, halo, self.diagonal, i, ghost, values, partial(noise_floor, given)
            )
            worst = worst_of(*team.each(worst_of(inside, across)))
            self.defect = worst.defect
            self.asymmetry = worst if worst.defect > TOLERANCE else None

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        channel = self.halo.start(x)
        self.block.multiply(x, y, exactly)
        ghosts = self.halo.finish(channel)
        products.add_rows(self.boundary, *self.coupling, ghosts, y)

    def multiply_adjoint(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        channel = self.halo.channel(y.dtype)
        products.multiply_adjoint(self.boundary, *self.coupling, x, channel.ghosts)
        self.halo.post(channel.give_back)
        self.block.multiply_adjoint(x, y, exactly)
        self.halo.finish_adding(channel, y)

    def advance(self, x: Vector, alpha: float, p: Vector, z: Vector, beta: float) -> float:
        block = self.block
        if not (isinstance(block, HalfBlock) and block.can_advance(p)):
            return super().advance(x, alpha, p, z, beta)
        halo = self.halo
        channel = halo.channel(p.dtype)
        take_advanced(z, beta, p, halo.shared, channel.shared)
        halo.post(channel.fetch)
        summed = block.advance(x, alpha, p, z, beta)
        halo.wait(channel.fetch)
        return products.finish_sweep(
            self.boundary, *self.coupling, block.parts.values, channel.ghosts, p, z, summed
        )

    def multiply_magnitudes(self, x: Vector) -> Vector:
        """|A|x, for a real x."""
        channel = self.halo.start(x)
        y = self.block.multiply_magnitudes(x)
        indptr, indices, values = self.coupling
        products.add_rows(self.boundary, indptr, indices, abs(values), self.halo.finish(channel), y)
        return y

    def with_empty_rows_filled(self) -> "Share":
        """With a diagonal entry in each row that has no entry at all, as an unused mesh node leaves it."""
        team, diagonal = self.rows._team, self.diagonal
        if diagonal is None or not team.any(not diagonal.all()):
            return self
        empty = self.multiply_magnitudes(np.ones(len(diagonal))) == 0
        if not team.any(empty.any()):
            return self
        size = team.max(float(abs(diagonal).max(initial=0))) or 1.0
        filled = copy(self)
        filled.diagonal = np.where(empty, -size if self.has_negative_diagonal() else size, diagonal)
        filled.block = self.block.with_diagonal(filled.diagonal, np.flatnonzero(empty))
        return filled

    def multiply_precisely(self, x: Vector) -> Vector:
        """Ax in the platform's long double. It is slow, and takes a copy of the rows."""
        x = self.halo.extended(x).astype(np.result_type(x, np.longdouble))
        with self.rows._team.together():
            y = from_entries(*self.extended_entries(), (self.rows._count, len(x))).astype(x.dtype) @ x
        return y

    @property
    def halo_seconds(self) -> float:
        return self.halo.seconds

    def load(self) -> dict[str, int]:
        """What this rank has to do in a product."""
        neighbours = int(np.count_nonzero(self.halo.route.sent))
        return {
            "rows": self.rows._count,
            "entries": self.entries,
            "halo": len(self.halo.ghosts),
            "neighbours": neighbours,
        }

    def extended_entries(self) -> Entries:
        """A copy of the entries, whose columns number this rank's own and then the ghosts."""
        i, j, values = self.block.entries()
        i = np.concatenate([i, self.boundary[self.coupling.row_numbers()].astype(np.int64)])
        j = np.concatenate([j, self.columns._count + self.coupling.indices.astype(np.int64)])
        return i, j, np.concatenate([values, self.coupling.values])

    def local_matrix(self) -> sp.csr_array:
        """A copy of the rows, with global column numbers."""
        i, j, values = self.extended_entries()
        own = len(j) - len(self.coupling.indices)
        j[:own] += self.columns.start
        j[own:] = self.halo.ghosts[self.coupling.indices]
        shape = self.rows._count, self.columns.size
        if max(shape) < 2**31:
            i, j = i.astype(np.int32), j.astype(np.int32)
        return from_entries(i, j, values, shape)
