"""The fields of a matrix that was given none."""

import numpy as np

from parcg.arrays import Indices
from parcg.matrix.fields import known_fields
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.pieces import LARGE, Graph
from parcg.matrix.saddle_point import fixed_rows


def fields_of(A: ParMatrix) -> tuple[Indices, int]:
    """`known_fields`, or if that is one, the matrix's large pieces and then all the rest. Collective."""
    fields, count = known_fields(A)
    return (fields, count) if count > 1 else A.once(_from_pieces)


def _from_pieces(A: ParMatrix) -> tuple[Indices, int]:
    graph, mpi = Graph(A), A.rows.mpi
    with A.allocating():
        forest = graph.forest()
    pieces = graph.pieces(forest)
    is_large = pieces.sizes > LARGE * A.rows.size
    names = mpi.union(np.unique(pieces.names[is_large]))
    fields = np.where(is_large, names.searchsorted(pieces.names), len(names))[pieces.labels]
    # A row that only fixes a value goes with the next free one, which keeps a solid's nodes whole.
    free = np.flatnonzero(~fixed_rows(A))
    if len(free):
        fields = fields[free[np.minimum(free.searchsorted(np.arange(len(fields))), len(free) - 1)]]
    else:
        fields.fill(0)
    return fields, mpi.max(int(fields.max(initial=0))) + 1
