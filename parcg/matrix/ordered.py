"""Products with the same bits at every rank count and row split."""

from copy import copy

import numpy as np

from parcg.arrays import Vector, index_type
from parcg.kernels.reproducible import multiply_boundary_rows, multiply_inner_rows
from parcg.matrix.csr import Csr
from parcg.matrix.linear_map import Action
from parcg.matrix.share import Share
from parcg.parallel.exact import ExactLayout


class OrderedShare(Share):
    """A second copy of the rows, whole and exactly as given, each in the order of its global columns."""

    def __init__(self, share: Share) -> None:
        vars(self).update(vars(share))
        first, count = self.columns.start, self.columns._count
        with self.rows._team.together():
            local = self.local_matrix()
            j = local.indices.astype(np.int64) - first
            far = (j < 0) | (j >= count)
            j[far] = count + np.searchsorted(self.halo.ghosts, j[far] + first)
            whole = Csr.of(local)._replace(indices=j.astype(index_type(count + len(self.halo.ghosts))))
            on_boundary = np.zeros(self.rows._count, bool)
            on_boundary[self.boundary] = True
            outer = np.repeat(on_boundary, np.diff(local.indptr))
            self._inner, rest = whole.select(~outer), whole.select(outer)
            self._outer = rest._replace(indptr=np.append(rest.indptr[self.boundary], rest.indptr[-1:]))

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        channel = self.halo.start(x)
        multiply_inner_rows(*self._inner, x, y)
        multiply_boundary_rows(self.boundary, *self._outer, x, self.halo.finish(channel), y)

    def multiply_precisely(self, x: Vector) -> Vector:
        x = self.halo.extended(x).astype(np.result_type(x, np.longdouble))
        y, outer = (
            rows._replace(values=rows.values.astype(x.dtype)).scipy(len(x)) @ x
            for rows in (self._inner, self._outer)
        )
        y[self.boundary] = outer
        return y


def reproducible(A: Action) -> Action:
    """A, with products and sums that ignore the split. An Operator's code must see to its own."""
    ordered = OrderedShare(A) if isinstance(A, Share) else copy(A)
    ordered.rows, ordered.columns = ExactLayout(A.rows), ExactLayout(A.columns)
    return ordered
