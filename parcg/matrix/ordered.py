"""Matrix-vector products that are bitwise identical for every rank count and row distribution."""

from copy import copy

import numpy as np

from parcg.arrays import Vector, index_type
from parcg.kernels.formats.products import multiply_rows
from parcg.matrix.csr import Csr
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.exact import ExactLayout


class OrderedMatrix(ParMatrix):
    """A matrix with a copy of its rows, so that each row is summed in the order of its global columns."""

    def __init__(self, A: ParMatrix) -> None:
        vars(self).update(vars(A))
        first, count, ghosts = self.columns.start, self.columns.count, self.halo.ghosts
        with self.rows.mpi.together():
            local = self.local_matrix()
            j = local.indices.astype(np.int64) - first
            is_ghost = (j < 0) | (j >= count)
            j[is_ghost] = count + np.searchsorted(ghosts, j[is_ghost] + first)
            self._ordered = Csr.of(local)._replace(indices=j.astype(index_type(count + len(ghosts))))

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        multiply_rows(*self._ordered, np.concatenate([x, self.halo.finish(self.halo.start(x))]), y)

    def multiply_precisely(self, x: Vector) -> Vector:
        x = self.halo.extended(x).astype(np.result_type(x, np.longdouble))
        return self._ordered._replace(values=self._ordered.values.astype(x.dtype)).scipy(len(x)) @ x


def reproducible(A: ParOperator) -> ParOperator:
    """A form of A whose products and inner products do not depend on the row distribution.

    For an `Operator`, only the inner products change: the user's function must be reproducible itself.
    """
    ordered = OrderedMatrix(A) if isinstance(A, ParMatrix) else copy(A)
    ordered.rows = ExactLayout(A.rows)
    ordered.columns = ExactLayout(A.columns)
    return ordered
