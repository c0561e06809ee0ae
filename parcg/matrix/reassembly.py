"""Assemble triplets once, and then again for new values, like PETSc's MatSetValuesCOO."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, index_type
from parcg.errors import InputError
from parcg.kernels.formats.patterns import locate
from parcg.kernels.vectors import add_at
from parcg.matrix.assembly import number_type
from parcg.matrix.value_map import read_only
from parcg.parallel.exchange import Redistribution, Shares
from parcg.parallel.layout import Layout


class TripletPlan:
    """Where each triplet is added. Only those of other ranks' rows are sent. Collective."""

    def __init__(self, layout: Layout, local: sp.csr_array, i: Indices, j: Indices) -> None:
        self._layout, self._pattern, self._shape = layout, (local.indices, local.indptr), local.shape
        with layout.mpi.together():
            i, j = (each.astype(number_type(layout.size, local.shape[1]), copy=False) for each in (i, j))
            self._places = self._located(i, j)
            remote = np.flatnonzero(self._places == local.nnz)
            owners = layout.owners(i[remote])
            order = np.argsort(owners, kind="stable")
            self._remote = remote[order]
        self._sending = Redistribution(layout.mpi, Shares.of_ranks(owners[order]))
        self._arriving_places = self._located(*(self._sending.forward(each[self._remote]) for each in (i, j)))

    def _located(self, i: Indices, j: Indices) -> Indices:
        """An entry of another rank's row gets the place after the last."""
        indices, indptr = self._pattern
        places = np.full(len(i), len(indices), index_type(len(indices) + 1))
        locate(indptr, indices, self._layout.start, read_only(i), read_only(j), places)
        return places

    def rows(self, values: Any) -> sp.csr_array:
        """This rank's rows, for new values in the order of its triplets."""
        with self._layout.mpi.errors_deferred():
            if sp.issparse(values) or values.shape != self._places.shape:
                count = len(self._places)
                raise InputError(
                    f"the new values have the shape {values.shape}, and there were {count} triplets"
                )
        values = values.astype(self._layout.common_type(values), copy=False)
        with self._layout.mpi.together():
            sums = np.zeros(len(self._pattern[0]) + 1, values.dtype)
            add_at(sums, self._places, values)
        add_at(sums, self._arriving_places, self._sending.exchange(values.take(self._remote)))
        return sp.csr_array((sums[:-1], *self._pattern), self._shape)
