"""The coarse solver for a level that is too large to invert."""

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector, zeros
from parcg.matrix.par_matrix import ParMatrix
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import CoarseSolver
from parcg.preconditioners.direct import GatheredLU


class Factorised(CoarseSolver):
    """By `Direct`, on rank 0."""

    def __init__(self, level: Level) -> None:
        A, m = level.A, level.S.shape[1]
        rows = A.columns.scaled(m)
        with rows.mpi.together():
            arrays = A.values, A.global_columns(slice(None)), A.indptr.astype(np.int64)
            local = sp.bsr_array(arrays, (rows.count, rows.size), blocksize=(m, m)).tocsr()
        # A mode that depends on the others of its aggregate has an empty row.
        self._factors = GatheredLU(ParMatrix(local, rows, rows).with_empty_rows_filled(), 1.0).factorised()
        self.x = zeros(rows.count, A.values.dtype)

    def solve(self, b: Vector) -> Vector:
        self._factors.apply(b, self.x)
        return self.x
