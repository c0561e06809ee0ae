"""The coarse solver for a level that is too large to invert."""

from parcg.arrays import Vector, zeros
from parcg.matrix.algebra.bsr import to_matrix
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.parts import CoarseSolver
from parcg.preconditioners.direct import GatheredLU


class Factorised(CoarseSolver):
    """A sparse factorisation on rank 0, as `Direct` makes it."""

    def __init__(self, level: Level) -> None:
        A = to_matrix(level.A, level.A.columns.scaled(level.S.shape[1]))
        # A mode that is linearly dependent on the others of its aggregate has an empty row.
        self._factors = GatheredLU(A.with_empty_rows_filled(), 1.0).factorised()
        self.x = zeros(A.rows.count, A.dtype)

    def solve(self, b: Vector) -> Vector:
        self._factors.apply(b, self.x)
        return self.x
