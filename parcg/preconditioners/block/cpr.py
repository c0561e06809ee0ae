"""Two stages for a reservoir: Wallis's constrained pressure residual, with quasi-IMPES weights."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.algebra.submatrices import Submatrices, Subset
from parcg.matrix.cells import cells_of, decoupling, pressure_of
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.preconditioner import Preconditioner
from parcg.preconditioners.amg import AMG
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.block.corrections import Correction, Corrections
from parcg.preconditioners.block.parts import Part, set_up_part, square_matrix
from parcg.preconditioners.ilu import ILU


@dataclass(frozen=True)
class CPR(PreconditionerOptions):
    """Each cell's rows are multiplied by the inverse of its diagonal block, which decouples its unknowns.

    Multigrid then corrects the pressure, and ILU(0) of the decoupled matrix corrects all the unknowns.
    """

    name = "cpr"

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        if problem.is_hermitian:
            raise InputError('"cpr" is not symmetric: use method="gmres"')
        return _TwoStages(self._entries_of(A), None)


class _TwoStages(Corrections):
    def __init__(self, A: ParMatrix, earlier: Part | None) -> None:
        """`earlier` is the pressure's part for other values. Collective."""
        if (cells := cells_of(A)) is None:
            raise InputError(
                'the preconditioner "cpr" needs cells of consecutive rows, one of each field: give '
                "block_size=, or Matrix.fields such as 0, 1, 2, 0, 1, 2, …"
            )
        whole, pressure = Subset(np.ones(A.rows.count, bool), A.rows), Subset(pressure_of(A)[0], A.rows)
        rows = Submatrices(A).rows(whole, whole)
        with A.rows.mpi.together():
            self._decoupling = decoupling(rows, A.rows.start, cells)
            rows = self._decoupling @ rows
            rows.sort_indices()
        of_B = Submatrices(ParMatrix(rows, A.rows, A.rows))
        del rows
        P = square_matrix(of_B.rows(pressure, pressure), pressure.layout, earlier)
        stages = [
            Correction(pressure, set_up_part(AMG(block_size=1), P, ProblemKind.GENERAL, earlier)),
            Correction(whole, set_up_part(ILU(), of_B.A, ProblemKind.GENERAL, None)),
        ]
        super().__init__(of_B, stages, is_triangle=True)

    def apply(self, r: Vector, z: Vector) -> None:
        super().apply(self._decoupling @ r, z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        super().apply_adjoint(r, z)
        z[:] = (self._decoupling.T @ z.conj()).conj()

    def update(self, A: ParOperator) -> Preconditioner | None:
        return _TwoStages(A, self.corrections[0].part) if isinstance(A, ParMatrix) else None
