"""The distributed matrix, laid out as PETSc's MPIAIJ and hypre's ParCSR are, and its products."""

from contextlib import AbstractContextManager
from copy import copy
from functools import partial

import numpy as np
import scipy.sparse as sp

from parcg.arrays import COLUMNS, REAL, Arrays, Vector
from parcg.copies import changed
from parcg.kernels.formats import products
from parcg.kernels.vectors import take_advanced
from parcg.matrix.blocks import GeneralBlock, SymmetricBlock, square_block
from parcg.matrix.coupling import Coupling
from parcg.matrix.csr import from_entries
from parcg.matrix.folding import fold
from parcg.matrix.intake import Rows
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.pattern import Pattern
from parcg.matrix.summary import summarise
from parcg.matrix.symmetry import ROUNDING, TOLERANCE, Pair, noise_floor, worst_of, worst_on_any_rank
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout

_OF_UNKNOWNS = "block_size", "grid", "is_in_boxes", "near_nullspace", "coordinates", "fields", "given_numbers"


class ParMatrix(ParOperator):
    """One rank's rows: a diagonal block for the columns it owns, and an off-diagonal block for the rest.

    The off-diagonal block stores only the rows listed in `boundary`. Its column indices refer to the ghost
    entries of `halo`.
    """

    diagonal_block: SymmetricBlock | GeneralBlock
    halo: Scatter
    pattern: Pattern
    block_size = 1
    grid: tuple[int, ...] | None = None
    """For a gallery matrix, the number of grid points along each axis."""
    is_in_boxes = False
    """Whether that grid is numbered box by box."""
    preconditions: "ParMatrix | None" = None
    """If this is a Pmat, the matrix of the system."""

    _worst_inside = Pair()

    def __init__(
        self, local: sp.csr_array, rows: Layout, columns: Layout, earlier: "ParMatrix | None" = None
    ) -> None:
        """With `earlier`, the entries must fit its sparsity pattern, and its halo and maps are reused."""
        mpi = rows.mpi
        is_square = rows == columns
        self.rows = rows
        self.columns = columns
        self.dtype = local.dtype
        with mpi.together():
            if earlier is None:
                given = Rows.of(local, columns.start, columns.stop)
                self.pattern = Pattern(given)
                folding = fold
            else:
                given = earlier.pattern.fitted(local, earlier.local_matrix, rows.start)
                self.pattern = earlier.pattern
                folding = earlier.pattern.fold
            least_entry = given.checked_least(rows.start)
            if is_square:
                block = None
                if earlier is not None and earlier._worst_inside.defect > TOLERANCE:  # noqa: SLF001
                    block = self.pattern.unsymmetric_block(given, earlier._worst_inside)  # noqa: SLF001
                self.diagonal_block, self.diagonal, self._worst_inside = block or square_block(given, folding)
            else:
                self.diagonal_block = GeneralBlock(given.inside())
            i, j, values = given.outside_entries() if earlier is None else self.pattern.outside_entries(given)
            coupling = self.pattern.coupling or Coupling(i, j, rows)
        if coupling is not self.pattern.coupling:
            coupling.connect(columns, None if earlier is None else earlier.halo)
        # Keep it only from the first update on, so that a matrix that is never updated saves the memory.
        self.pattern.coupling = None if earlier is None else coupling
        self.boundary = coupling.boundary
        self.offdiagonal_block = coupling.block(values)
        self.entries = given.entries
        self.halo = coupling.halo
        if self.diagonal is None:
            self.summary = summarise(mpi, np.empty(0), self.entries)
            return
        worst = worst_of(
            self._worst_inside, coupling.worst_pair(self.diagonal, values, partial(noise_floor, given))
        )
        self.summary = summarise(mpi, self.diagonal, self.entries, least_entry, worst.defect)
        self.asymmetry = worst_on_any_rank(mpi, worst) if self.summary.defect > TOLERANCE else None

    def allocating(self) -> AbstractContextManager[None]:
        """Guards local work whose memory is like this matrix's."""
        return self.rows.mpi.allocating(self.summary.entries)

    def with_rows(self, local: sp.csr_array, keeps_pattern: bool = False) -> "ParMatrix":
        """A matrix for the same unknowns, with other entries. Collective."""
        new = ParMatrix(local, self.rows, self.columns, self if keeps_pattern else None)
        new.describe_like(self)
        return new

    def for_columns(self) -> "ParMatrix | None":
        """A copy whose `advance` takes the dtype `COLUMNS`, if it is real and symmetric. Collective."""
        if self.dtype != REAL or self.summary.defect > ROUNDING:
            return None
        with self.allocating():
            assert isinstance(self.diagonal_block, SymmetricBlock)
            twin = changed(self, dtype=COLUMNS, diagonal_block=self.diagonal_block.for_columns())
        return twin

    def describe_like(self, other: "ParMatrix") -> None:
        """Take what another matrix was told of its unknowns."""
        for name in _OF_UNKNOWNS:
            setattr(self, name, getattr(other, name))

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        channel = self.halo.start(x)
        self.diagonal_block.multiply(x, y, exactly)
        ghosts = self.halo.finish(channel)
        products.add_rows(self.boundary, *self.offdiagonal_block, ghosts, y)

    def multiply_adjoint(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        channel = self.halo.channel(y.dtype)
        products.multiply_adjoint(self.boundary, *self.offdiagonal_block, x, channel.ghosts)
        channel.start_giving_back()
        self.diagonal_block.multiply_adjoint(x, y, exactly)
        self.halo.finish_adding(channel, y)

    def advance(self, x: Vector, p: Vector, z: Vector, alpha: float, beta: float) -> float:
        block = self._fused_block(p.dtype)
        if block is None:
            return super().advance(x, p, z, alpha, beta)
        channel = self.halo.channel(p.dtype)
        take_advanced(z, beta, p, self.halo.shared, channel.shared)
        channel.start_fetching()
        sums = block.parts.values
        summed = block.triangle.spmv(block.diagonal, p, z, True, x, alpha, beta, sums)
        ghosts = self.halo.finish(channel)
        return products.finish_spmv(self.boundary, *self.offdiagonal_block, sums, ghosts, p, z, summed)

    def multiply_and_dot(self, p: Vector, z: Vector) -> float:
        block = self._fused_block(p.dtype)
        if block is None:
            return super().multiply_and_dot(p, z)
        channel = self.halo.start(p)
        sums = block.parts.values
        summed = block.triangle.spmv(block.diagonal, p, z, False, z, 0.0, 0.0, sums)
        ghosts = self.halo.finish(channel)
        return products.finish_spmv(self.boundary, *self.offdiagonal_block, sums, ghosts, p, z, summed)

    def _fused_block(self, dtype: np.dtype) -> SymmetricBlock | None:
        """The diagonal block, if the fused kernels can use it with vectors of this type."""
        block = self.diagonal_block
        if isinstance(block, SymmetricBlock) and block.only_rounding and dtype == self.dtype:
            return block
        return None

    def multiply_magnitudes(self, x: Vector) -> Vector:
        """|A|x, for a real x."""
        channel = self.halo.start(x)
        y = self.diagonal_block.multiply_magnitudes(x)
        indptr, indices, values = self.offdiagonal_block
        products.add_rows(self.boundary, indptr, indices, abs(values), self.halo.finish(channel), y)
        return y

    def row_sizes(self) -> Vector:
        """|A|·1, which must not be changed. Collective, the first time."""
        return self.once(_row_sizes)

    def with_empty_rows_filled(self) -> "ParMatrix":
        """This matrix, with a diagonal entry added to each all-zero row (an unused mesh node). Collective."""
        mpi = self.rows.mpi
        diagonal = self.diagonal
        if diagonal is None or self.has_full_diagonal():
            return self
        empty = self.multiply_magnitudes(np.ones(len(diagonal))) == 0
        if not mpi.any(empty.any()):
            return self
        size = self.summary.largest_diagonal or 1.0
        filled = copy(self)
        filled.diagonal = np.where(empty, -size if self.has_negative_diagonal() else size, diagonal)
        filled.diagonal_block = self.diagonal_block.with_diagonal(filled.diagonal, np.flatnonzero(empty))
        filled.summary = summarise(mpi, filled.diagonal, self.entries, 0.0, self.summary.defect)
        filled._found = None  # noqa: SLF001
        return filled

    def multiply_precisely(self, x: Vector) -> Vector:
        """Ax in the platform's long double. It is slow, and takes a copy of the rows."""
        x = self.halo.extended(x).astype(np.result_type(x, np.longdouble))
        with self.rows.mpi.together():
            y = from_entries(*self.extended_entries(), (self.rows.count, len(x))).astype(x.dtype) @ x
        return y

    @property
    def halo_seconds(self) -> float:
        return self.halo.seconds

    def load(self) -> dict[str, int]:
        """This rank's numbers of rows, entries, ghost entries and neighbouring ranks."""
        neighbours = len(self.halo.redistribution.sent.ranks)
        return {
            "rows": self.rows.count,
            "entries": self.entries,
            "halo": len(self.halo.ghosts),
            "neighbours": neighbours,
        }

    def extended_entries(self) -> Arrays:
        """The entries as (i, j, values) in local numbering: the owned columns first, and then the ghosts."""
        i, j, values = self.diagonal_block.entries()
        i = np.concatenate([i, self.boundary[self.offdiagonal_block.row_numbers()].astype(np.int64)])
        j = np.concatenate([j, self.columns.count + self.offdiagonal_block.indices.astype(np.int64)])
        return i, j, np.concatenate([values, self.offdiagonal_block.values])

    def global_entries(self) -> Arrays:
        """The entries as (i, j, values) in global numbering."""
        i, j, values = self.extended_entries()
        own = len(j) - len(self.offdiagonal_block.indices)
        j[:own] += self.columns.start
        j[own:] = self.halo.ghosts[self.offdiagonal_block.indices]
        return i + self.rows.start, j, values

    def local_matrix(self) -> sp.csr_array:
        """A copy of the rows, with global column numbers."""
        i, j, values = self.global_entries()
        shape = (self.rows.count, self.columns.size)
        i -= self.rows.start
        if max(shape) < 2**31:
            i, j = i.astype(np.int32), j.astype(np.int32)
        return from_entries(i, j, values, shape)


def _row_sizes(A: ParMatrix) -> Vector:
    return A.multiply_magnitudes(np.ones(A.columns.count))


def as_pmat_of(P: ParOperator, A: ParOperator) -> ParOperator:
    """P, from which a block preconditioner can also reach A, if both have entries."""
    if P is A or not (isinstance(A, ParMatrix) and isinstance(P, ParMatrix)):
        return P
    P = copy(P)
    P.preconditions = A
    return P
