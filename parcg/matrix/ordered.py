"""Products with the same bits at every rank count and row split."""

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
    """Further copies of the rows, each summed in the order of its global columns.

    One is whole, and exactly as given. If the matrix is Hermitian to rounding, the iteration reads
    another: the lower triangle, mirrored across the ranks as well as within them.
    """

    def __init__(self, A: ParMatrix) -> None:
        vars(self).update(vars(A))
        with self.rows.mpi.together():
            local = self.local_matrix()
            self._inner, _, self._outer = self._split(local, self.halo.ghosts)
        self._half: Csr | None = None
        if self.defect <= ROUNDING:
            mirrored = assemble_mirrored(self.rows, sp.tril(local, self.rows.start), conjugate=True)
            far = (mirrored.indices < self.rows.start) | (mirrored.indices >= self.rows.stop)
            self._plan = Scatter(self.rows, np.unique(mirrored.indices[far]).astype(np.int64))
            _, self._boundary, self._mirrored_outer = self._split(mirrored, self._plan.ghosts)
            self._half = Csr.of(sp.csr_array(sp.tril(mirrored[:, self.rows.start : self.rows.stop], -1)))
            self._nodes = BsrTriangle.attempt(self._half) if self.dtype.kind == "f" else None

    def _split(self, local: sp.csr_array, ghosts: Indices) -> tuple[Csr, Indices, Csr]:
        """The rows that need no ghost, the numbers of those that do, and those rows."""
        first, count = self.columns.start, self.columns.count
        j = local.indices.astype(np.int64) - first
        far = (j < 0) | (j >= count)
        j[far] = count + np.searchsorted(ghosts, j[far] + first)
        whole = Csr.of(local)._replace(indices=j.astype(index_type(count + len(ghosts))))
        rows = whole.row_numbers()
        boundary = np.unique(rows[far])
        outer = np.isin(rows, boundary)
        rest = whole.select(outer)
        rest = rest._replace(indptr=np.append(rest.indptr[boundary], rest.indptr[-1:]))
        return whole.select(~outer), boundary.astype(self.boundary.dtype), rest

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        if exactly or self._half is None:
            channel = self.halo.start(x)
            multiply_rows(*self._inner, x, y)
            multiply_boundary_rows(self.boundary, *self._outer, x, self.halo.finish(channel), y)
        else:
            channel = self._plan.start(x)
            if self._nodes is not None and x.dtype == self.dtype:
                multiply_nodes(*self._nodes.arrays, self.diagonal, x, y)
            else:
                multiply_half(*self._half, self.diagonal, x, y)
            multiply_boundary_rows(self._boundary, *self._mirrored_outer, x, self._plan.finish(channel), y)

    @property
    def halo_seconds(self) -> float:
        return self.halo.seconds + (0.0 if self._half is None else self._plan.seconds)

    def multiply_precisely(self, x: Vector) -> Vector:
        x = self.halo.extended(x).astype(np.result_type(x, np.longdouble))
        y, outer = (
            rows._replace(values=rows.values.astype(x.dtype)).scipy(len(x)) @ x
            for rows in (self._inner, self._outer)
        )
        y[self.boundary] = outer
        return y


def reproducible(A: ParOperator) -> ParOperator:
    """A, with products and sums that ignore the split. An Operator's code must see to its own."""
    ordered = OrderedMatrix(A) if isinstance(A, ParMatrix) else copy(A)
    ordered.rows, ordered.columns = ExactLayout(A.rows), ExactLayout(A.columns)
    return ordered
