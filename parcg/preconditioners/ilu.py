"""Block Jacobi with an incomplete LU factorisation of each rank's diagonal block."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.factorisations import lu
from parcg.matrix.csr import Csr, from_entries
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.preconditioners.base import (
    SMALLEST_PIVOT,
    Preconditioner,
    PreconditionerOptions,
    with_smallest_shift,
)
from parcg.preconditioners.ic import FIRST_SHIFT


@dataclass(frozen=True)
class ILU(PreconditionerOptions):
    """ILU(0) of each rank's diagonal block, for an unsymmetric `Matrix`. It scales and shifts as `IC` does.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A, M = parcg.gallery.convection2d(8), parcg.preconditioners.ILU()
    >>> parcg.solve(A, np.ones(A.rows.count), method="bicg", preconditioner=M).converged
    True
    """

    name = "ilu"

    def set_up(self, A: ParOperator, problem: ProblemKind, previous: Preconditioner | None) -> Preconditioner:
        """Internal. Set M⁻¹ up for A. Collective."""
        matrix, diagonal = self._entries_of(A), self._diagonal(A)
        with A.rows.mpi.together():
            i, j, values = matrix.diagonal_block.entries()
            scale, kept = 1 / np.sqrt(abs(diagonal)), values != 0
            scaled = from_entries(i[kept], j[kept], (values * scale[i] * scale[j])[kept], (len(scale),) * 2)
            return _Factors(Csr.of(scaled), scale)


class _Factors(Preconditioner):
    from_matrix = False

    def __init__(self, block: Csr, scale: Vector) -> None:
        middles = np.flatnonzero(block.indices == block.row_numbers()).astype(block.indptr.dtype)
        values, places = np.empty_like(block.values), np.zeros_like(middles)
        self._arrays, self._scale = (block.indptr, block.indices, values, middles), scale

        def factorise(shift: float) -> bool:
            values[:] = block.values
            values[middles] *= 1 + shift
            return lu.factorise(self._arrays[:3], middles, SMALLEST_PIVOT, places)

        self.shift = with_smallest_shift(factorise, FIRST_SHIFT)

    def apply(self, r: Vector, z: Vector) -> None:
        lu.solve(*self._arrays, np.multiply(self._scale, r, out=z))
        z *= self._scale

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        lu.solve_adjoint(*self._arrays, np.multiply(self._scale, r, out=z))
        z *= self._scale
