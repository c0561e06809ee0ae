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

UNEVEN = 50.0
"""Rows whose sizes differ by less than this count about alike in a norm."""
_EXTREME = 1e15  # rows with sizes from its inverse up to this are safe from overflow
_CHANCE = 1e3  # by which sizes from random products may differ beyond that


class Scaling:
    """A diagonal D of `sizes`. A zero size stands for a row of which nothing is known."""

    units: Vector | float = 1.0
    """Multiplies D⁻¹r to give it the units of x."""
    is_estimated = False

    def __init__(self, sizes: Vector, layout: Layout) -> None:
        self.sizes = sizes if sizes.all() else np.where(sizes == 0, np.inf, sizes)
        self._layout = layout

    @classmethod
    def of_rows(cls, A: ParOperator, is_definite: bool) -> "Scaling":
        """The diagonal, if it is known and has no zero, of an operator or a definite matrix. Else |A|·1.

        In a saddle point, that 1 is in each field's own unit, so the sizes follow a change of units.
        """
        has_entries = isinstance(A, ParMatrix)
        if (is_definite or not has_entries) and A.has_full_diagonal():
            assert A.diagonal is not None
            scaling = cls(A.diagonal, A.rows)
            scaling.is_uneven = A.summary.largest_diagonal > UNEVEN * A.summary.least_diagonal
            return scaling
        if not isinstance(A, ParMatrix):
            scaling = cls(A.multiply_magnitudes(np.ones(A.columns.count)), A.rows)
            scaling.is_estimated = True
            return scaling
        if (units := field_units(A)) is None:
            return cls(A.row_sizes(), A.rows)
        scaling = cls(A.multiply_magnitudes(units), A.rows)
        scaling.units = units
        return scaling

    def norm(self, r: Vector) -> float:
        """‖D⁻¹r‖₂."""
        return self._layout.norms(self.applied(r))[0]

    def applied(self, r: Vector) -> Vector:
        divide(r, self.sizes, scaled := np.empty(len(r), np.result_type(r, self.sizes)))
        return scaled

    def weights(self) -> Vector:
        """|D⁻¹|, rounded to powers of two so that scaling is exact, and centred on one. Collective."""
        known, mpi = np.isfinite(self.sizes), self._layout.mpi
        exponents = np.frexp(abs(self.sizes))[1]
        total, count = mpi.sums(exponents[known].sum(), known.sum())
        return np.ldexp(1.0, np.where(known, round(total / count) - exponents, 0).astype(np.intc))

    @cached_property
    def _ends(self) -> tuple[float, float]:
        sizes = abs(self.sizes[np.isfinite(self.sizes)])
        largest, negated_least = self._layout.mpi.maxima(sizes.max(initial=0.0), -sizes.min(initial=math.inf))
        return -negated_least, largest

    @cached_property
    def is_uneven(self) -> bool:
        """Whether heavy rows can hide the residual of the others. Collective."""
        return self._ends[1] > UNEVEN * (_CHANCE if self.is_estimated else 1.0) * self._ends[0]

    @property
    def is_extreme(self) -> bool:
        """Whether powers of A, or of a preconditioner that is made from it, might overflow. Collective."""
        return not 1 / _EXTREME < self._ends[0] <= self._ends[1] < _EXTREME
