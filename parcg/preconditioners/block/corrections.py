"""Correct sets of unknowns one after another, each for the residual that the earlier ones have left."""

from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.algebra.submatrices import Submatrices, Subset
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.preconditioner import Composite
from parcg.preconditioners.block.parts import Part, product


class Correction(NamedTuple):
    rows: Subset
    part: Part
    """For the diagonal block of those rows, each times its entry of `signs`."""
    signs: Vector | float = 1.0


class Corrections(Composite):
    """Block Gauss-Seidel, or without `is_triangle` the sum of the parts. The sets may overlap. Collective."""

    def __init__(self, of_A: Submatrices, corrections: list[Correction], is_triangle: bool) -> None:
        super().__init__(*(each.part.M for each in corrections))
        A = of_A.A
        self.dtype, self.from_matrix, self.is_of_singular = A.dtype, False, False
        self.corrections, self._is_triangle = corrections, is_triangle
        self._couplings: dict[int, tuple[Subset, ParMatrix]] = {}
        is_done = np.zeros(A.rows.count, bool)
        for k in range(1, len(corrections)) if is_triangle else ():
            is_done = is_done | corrections[k - 1].rows.mask
            rows, done = corrections[k].rows, Subset(is_done, A.rows)
            self._couplings[k] = done, ParMatrix(of_A.rows(rows, done), rows.layout, done.layout)

    def apply(self, r: Vector, z: Vector) -> None:
        z.fill(0.0)
        for k, (rows, part, signs) in enumerate(self.corrections):
            left = rows.take(r)
            if k in self._couplings:
                done, coupling = self._couplings[k]
                left -= product(coupling, done.take(z))
            if self._is_triangle:
                left *= signs
            rows.add(part.solve(left), z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        z.fill(0.0)
        r = r.copy()
        for k, (rows, part, signs) in reversed(list(enumerate(self.corrections))):
            correction = part.solve(rows.take(r), adjoint=True)
            if self._is_triangle:
                correction *= signs
            rows.add(correction, z)
            if k in self._couplings:
                done, coupling = self._couplings[k]
                done.add(-product(coupling, correction, adjoint=True), r)
