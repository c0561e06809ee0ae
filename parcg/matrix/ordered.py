"""Matrix-vector products that are bitwise identical for every rank count and row distribution."""

from copy import copy

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector, index_type
from parcg.kernels.formats.products import multiply_rows
from parcg.kernels.formats.reproducible import multiply_boundary_rows, multiply_half, multiply_nodes
from parcg.matrix.assembly import assemble_mirrored
from parcg.matrix.csr import Csr
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.symmetry import ROUNDING
from parcg.matrix.triangles import BsrTriangle
from parcg.parallel.exact import ExactLayout
from parcg.parallel.halo import Scatter


class OrderedMatrix(ParMatrix):
    """A matrix with extra copies of its rows, so that each row is summed in the order of its global columns.

    One copy has all the entries, exactly as given. If the matrix is Hermitian up to rounding, the iteration
    uses a second: the lower triangle and its mirror image, also where that lies on another rank.
    """

    def __init__(self, A: ParMatrix) -> None:
        vars(self).update(vars(A))
        with self.rows.mpi.together():
            local = self.local_matrix()
            self._interior_rows, _, self._boundary_rows = self._split(local, self.halo.ghosts)
        self._lower: Csr | None = None
        if self.summary.defect <= ROUNDING:
            mirrored = assemble_mirrored(self.rows, sp.tril(local, self.rows.start), conjugate=True)
            is_ghost = (mirrored.indices < self.rows.start) | (mirrored.indices >= self.rows.stop)
            self._mirrored_halo = Scatter(self.rows, np.unique(mirrored.indices[is_ghost]).astype(np.int64))
            _, self._mirrored_boundary, self._mirrored_boundary_rows = self._split(
                mirrored, self._mirrored_halo.ghosts
            )
            self._lower = Csr.of(sp.csr_array(sp.tril(mirrored[:, self.rows.start : self.rows.stop], -1)))
            self._lower_bsr = BsrTriangle.attempt(self._lower) if self.dtype.kind == "f" else None

    def _split(self, local: sp.csr_array, ghosts: Indices) -> tuple[Csr, Indices, Csr]:
        """Split into the interior rows, the numbers of the boundary rows, and the boundary rows."""
        first = self.columns.start
        count = self.columns.count
        j = local.indices.astype(np.int64) - first
        is_ghost = (j < 0) | (j >= count)
        j[is_ghost] = count + np.searchsorted(ghosts, j[is_ghost] + first)
        whole = Csr.of(local)._replace(indices=j.astype(index_type(count + len(ghosts))))
        rows = whole.row_numbers()
        boundary = np.unique(rows[is_ghost])
        in_boundary_row = np.isin(rows, boundary)
        selected = whole.select(in_boundary_row)
        boundary_rows = selected._replace(indptr=np.append(selected.indptr[boundary], selected.indptr[-1:]))
        return whole.select(~in_boundary_row), boundary.astype(self.boundary.dtype), boundary_rows

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        if exactly or self._lower is None:
            channel = self.halo.start(x)
            multiply_rows(*self._interior_rows, x, y)
            multiply_boundary_rows(self.boundary, *self._boundary_rows, x, self.halo.finish(channel), y)
        else:
            channel = self._mirrored_halo.start(x)
            if self._lower_bsr is not None and x.dtype == self.dtype:
                multiply_nodes(*self._lower_bsr.arrays, self.diagonal, x, y)
            else:
                multiply_half(*self._lower, self.diagonal, x, y)
            ghosts = self._mirrored_halo.finish(channel)
            multiply_boundary_rows(self._mirrored_boundary, *self._mirrored_boundary_rows, x, ghosts, y)

    @property
    def halo_seconds(self) -> float:
        return self.halo.seconds + (0.0 if self._lower is None else self._mirrored_halo.seconds)

    def multiply_precisely(self, x: Vector) -> Vector:
        x = self.halo.extended(x).astype(np.result_type(x, np.longdouble))
        y, on_boundary = (
            rows._replace(values=rows.values.astype(x.dtype)).scipy(len(x)) @ x
            for rows in (self._interior_rows, self._boundary_rows)
        )
        y[self.boundary] = on_boundary
        return y


def reproducible(A: ParOperator) -> ParOperator:
    """A form of A whose products and inner products do not depend on the row distribution.

    For an `Operator`, only the inner products change: the user's function must be reproducible itself.
    """
    ordered = OrderedMatrix(A) if isinstance(A, ParMatrix) else copy(A)
    ordered.rows = ExactLayout(A.rows)
    ordered.columns = ExactLayout(A.columns)
    return ordered
