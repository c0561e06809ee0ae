"""Parts of a distributed matrix. Each rank keeps its own rows, so only masks and numbers are communicated."""

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.kernels.formats.submatrix import take_submatrix
from parcg.kernels.vectors import add_at
from parcg.matrix.algebra.bsr import from_matrix
from parcg.matrix.assembly import sent_rows
from parcg.matrix.csr import from_entries
from parcg.matrix.intake import Rows
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.exchange import Redistribution
from parcg.parallel.layout import Layout


class Subset:
    """The unknowns that a mask selects, in their order, like a PETSc IS. Everything here is collective.

    `layout` holds whole nodes of `node_size` unknowns: a node that is split goes to the rank with its first.
    """

    def __init__(self, mask: Vector, whole: Layout, node_size: int = 1) -> None:
        self.mask = mask
        self.places = np.flatnonzero(mask)
        self.layout = unmoved = Layout.of_count(len(self.places), whole.comm)
        self.start = unmoved.start
        """The new number of the first unknown that this rank's mask selects."""
        self.move: Redistribution | None = None
        if (unmoved.offsets % node_size).any():
            self.layout = Layout.of_offsets(-(-unmoved.offsets // node_size) * node_size, whole.comm)
            self.move = Redistribution(whole.mpi, self.layout.shares_of_range(self.start, unmoved.count))

    def take(self, v: Vector) -> Vector:
        """A copy of the selected entries, or rows, of v."""
        part = v.take(self.places, axis=0)
        return part if self.move is None else self.move.exchange(part)

    def put(self, part: Vector, v: Vector) -> None:
        """Set the selected entries of v."""
        v[self.places] = self._moved_back(part)

    def add(self, part: Vector, v: Vector) -> None:
        """Add to the selected entries of v."""
        add_at(v, self.places, self._moved_back(part))

    def _moved_back(self, part: Vector) -> Vector:
        return part if self.move is None else self.move.reversed().exchange(part)


class Submatrices:
    """Takes blocks out of a square matrix, like PETSc's MatCreateSubMatrix. It holds a copy of the rows."""

    def __init__(self, A: ParMatrix) -> None:
        self.A = A
        with A.allocating():
            self.local = from_matrix(A, A.rows, 1)
            self.lengths = self.local.lengths.astype(np.int64)

    def rows(self, rows: Subset, columns: Subset, factors: Vector | None = None) -> sp.csr_array:
        """This rank's rows of a block, with global column numbers and no stored zeros. Collective.

        Each row is multiplied by its entry of `factors`, which is real and covers all of A's local rows.
        """
        A, mask = self.A, columns.mask
        numbers = A.halo.extended(np.where(mask, columns.start + np.cumsum(mask) - 1, -1))
        with A.allocating():
            most = int(self.lengths[rows.places].sum())
            index = np.int32 if max(most, A.rows.size) < 2**31 else np.int64
            indptr = np.zeros(len(rows.places) + 1, index)
            indices, values = np.empty(most, index), np.empty(most, A.dtype)
            weights = np.ones(len(rows.places)) if factors is None else factors[rows.places]
            take_submatrix(
                self.local.arrays, rows.places, weights, numbers.astype(index), (indptr, indices, values)
            )
            for array in (indices, values):
                array.resize(indptr[-1], refcheck=False)
            block = sp.csr_array((values, indices, indptr), (len(rows.places), columns.layout.size))
        return block if rows.move is None else sent_rows(rows.move, block, columns.layout.size)


def with_pattern_of(
    earlier: ParMatrix | None, local: sp.csr_array, rows: Layout, columns: Layout
) -> ParMatrix:
    """A matrix of these rows. If `earlier` has the same pattern, its halo and maps are reused. Collective."""
    if earlier is not None and (earlier.rows, earlier.columns) == (rows, columns):
        is_same = earlier.pattern.is_that_of(Rows.of(local, columns.start, columns.stop))
        if not rows.mpi.any(not is_same):
            return ParMatrix(local, rows, columns, earlier)
    return ParMatrix(local, rows, columns)


def without_columns(A: ParMatrix, columns: Vector) -> ParMatrix:
    """A square matrix without its off-diagonal entries in the columns that a mask selects. Collective."""
    is_selected = A.halo.extended(columns)
    with A.allocating():
        i, j, values = A.extended_entries()
        kept = (i == j) | ~is_selected[j]
        numbers = np.append(np.arange(A.rows.start, A.rows.stop), A.halo.ghosts)
        local = from_entries(i[kept], numbers[j[kept]], values[kept], (A.rows.count, A.rows.size))
    return A.with_rows(local)
