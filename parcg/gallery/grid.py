"""Regular grids, and the assembly of a rank's rows from a stencil."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector
from parcg.errors import InputError, whole_number
from parcg.matrix.assembly import number_type
from parcg.matrix.boxes import Boxes
from parcg.matrix.matrix import Matrix, from_rows
from parcg.parallel.communicator import Communicator
from parcg.parallel.layout import Layout
from parcg.parallel.memory import require_memory
from parcg.parallel.mpi import MPI

_ENTRIES_AT_ONCE = 2**18  # keeps the temporary arrays small beside the matrix

Sides = int | Sequence[int]
Stencil = Callable[[Indices], Vector]
"""A function from the coordinates of m points, of shape (dimensions, m), to their coefficients.

The result has shape (m, unknowns, neighbours, unknowns), indexed by point, row unknown, neighbour and the
neighbour's unknown. If the coefficients are the same at every point, the first axis may be left out.
"""


class Grid:
    """A box of points, numbered with the first axis running fastest, and split evenly in that order.

    With `boxes`, each rank has a box instead, and the matrix numbers the points box by box.
    """

    def __init__(
        self, n: Any, dimensions: int, comm: MPI.Intracomm | None, unknowns: int = 1, boxes: bool = False
    ) -> None:
        self.mpi = Communicator.of(comm)
        self.unknowns = unknowns
        with self.mpi.together():
            sides = tuple(n) if np.iterable(n) else (n,) * dimensions
            if len(sides) != dimensions:
                raise InputError(f"n must be one number of points, or {dimensions} of them, not {n!r}")
            self.sides = tuple(whole_number(side, "n", 1) for side in sides)
        self.mpi.require_same(n=self.sides, boxes=bool(boxes))
        points = int(np.prod(self.sides, dtype=object))
        self.rows = Layout.even(unknowns * points, block_size=unknowns, comm=comm)
        self._boxes = Boxes(self.sides, self.mpi.size) if boxes else None
        if self._boxes is not None:
            self.rows = Layout.of_offsets(unknowns * self._boxes.offsets, self.rows.comm)

    def own_points(self) -> Indices:
        """This rank's points, in the grid's natural numbering."""
        if self._boxes is None:
            return np.arange(self.rows.start // self.unknowns, self.rows.stop // self.unknowns)
        return self._boxes.points_of(self.mpi.rank)

    def coordinates(self, points: Indices) -> Indices:
        return np.array(np.unravel_index(points, self.sides, order="F"))

    def numbers(self, coordinates: Indices) -> Indices:
        """The matrix's node numbers for these coordinates, and −1 for those outside the grid."""
        numbers: Any = 0
        inside = True
        stride = 1
        for along, side in zip(coordinates, self.sides, strict=True):
            numbers = numbers + stride * along
            inside = inside & (along >= 0) & (along < side)
            stride *= side
        if self._boxes is not None:
            numbers = self._boxes.new_numbers(np.ravel(numbers * inside)).reshape(np.shape(numbers))
        return np.where(inside, numbers, -1)

    def assemble(self, offsets: Indices, stencil: Stencil, keep_zeros: bool = True) -> Matrix:
        """The matrix that couples each point to those at `offsets`, shape (dimensions, neighbours)."""
        rows = self.rows
        unknowns = self.unknowns
        per_row = offsets.shape[1] * unknowns
        # An entry takes 12 bytes here, and 8 more in the matrix's own copy.
        require_memory(rows.mpi, 20 * per_row * rows.size, f"a grid of {rows.size:,} unknowns")
        with self.mpi.together():
            capacity = per_row * rows.count
            index_type = number_type(rows.size, capacity)
            indptr = np.zeros(rows.count + 1, index_type)
            indices = np.empty(capacity, index_type)
            data = np.empty(capacity)
            row = 0
            step = max(1, _ENTRIES_AT_ONCE // (per_row * unknowns))
            own = self.own_points()
            for first in range(0, len(own), step):
                at = self.coordinates(own[first : first + step])
                values = stencil(at)
                neighbours = self.numbers(at[:, :, None] + offsets[:, None, :])
                columns = unknowns * neighbours[:, None, :, None] + np.arange(unknowns)
                columns, values = (a.reshape(-1, per_row) for a in np.broadcast_arrays(columns, values))
                inside = (columns >= 0) & (keep_zeros | (values != 0))
                start = indptr[row]
                indptr[row + 1 : row + 1 + len(inside)] = start + np.cumsum(inside.sum(axis=1))
                row += len(inside)
                indices[start : indptr[row]] = columns[inside]
                data[start : indptr[row]] = values[inside]
            arrays = data[: indptr[-1]], indices[: indptr[-1]], indptr
            local = sp.csr_array(arrays, shape=(rows.count, rows.size))
            if self._boxes is not None:
                local.sort_indices()
        A = from_rows(local, rows, unknowns)
        A.operator.grid = self.sides
        A.operator.is_in_boxes = self._boxes is not None
        if self._boxes is not None:
            A.coordinates = self.coordinates(own).T.astype(float)
        return A
