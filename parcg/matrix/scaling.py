"""The sizes of A's rows, by which a residual is measured so that no row outweighs the others."""

import math
from functools import cached_property

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.vectors import divide
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.saddle_point import field_units
from parcg.parallel.layout import Layout

SLACK = 50.0
"""How far the scaled residual may exceed rtol. On well-scaled matrices the two residuals differ by less."""


class Scaling:
    """A diagonal D of `sizes`. A zero size stands for a row of which nothing is known."""

    def __init__(self, sizes: Vector, layout: Layout) -> None:
        self.sizes = sizes if sizes.all() else np.where(sizes == 0, np.inf, sizes)
        self._layout = layout

    @classmethod
    def of_rows(cls, A: ParOperator, is_definite: bool) -> "Scaling | None":
        """The diagonal of a definite matrix. Any other's may be zero, so it gets |A|·1. Collective.

        In a saddle point, that 1 is in each field's own unit, so the sizes follow a change of units.
        """
        if isinstance(A, ParMatrix) and not is_definite:
            return cls(A.multiply_magnitudes(field_units(A)), A.rows)
        return None if A.diagonal is None else cls(A.diagonal, A.rows)

    def norm(self, r: Vector) -> float:
        """‖D⁻¹r‖₂."""
        return self._layout.norms(self.applied(r))[0]

    def applied(self, r: Vector) -> Vector:
        divide(r, self.sizes, scaled := np.empty(len(r), r.dtype))
        return scaled

    def weights(self) -> Vector:
        """|D⁻¹|, rounded to powers of two so that scaling is exact, and centred on one. Collective."""
        known, mpi = np.isfinite(self.sizes), self._layout.mpi
        exponents = np.frexp(abs(self.sizes))[1]
        total, count = mpi.sums(exponents[known].sum(), known.sum())
        return np.ldexp(1.0, np.where(known, round(total / count) - exponents, 0).astype(np.intc))

    @cached_property
    def is_uneven(self) -> bool:
        """Whether the sizes differ enough for the scaled test to fail where the plain one passes."""
        sizes = abs(self.sizes[np.isfinite(self.sizes)])
        ends = np.array([sizes.max(initial=0.0), -sizes.min(initial=math.inf)])
        largest, negated_least = self._layout.mpi.max_array(ends).tolist()
        return largest > SLACK * -negated_least
