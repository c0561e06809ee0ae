"""The sizes of A's rows, by which a residual is measured so that no row outweighs the others."""

import math
from functools import cached_property

import numpy as np

from parcg.arrays import EPSILON, Vector
from parcg.kernels.vectors import divide
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.layout import Layout
from parcg.parallel.noise import random_vector

SLACK = 50.0
"""How far the scaled residual may exceed rtol. On well-scaled matrices the two residuals differ by less."""

_DECOUPLED = 1e-12  # a row whose other terms are below this share of its diagonal only fixes a boundary value


class Scaling:
    """A diagonal D of `sizes`. A zero size stands for a row of which nothing is known."""

    def __init__(self, sizes: Vector, layout: Layout) -> None:
        self.sizes, self._layout = sizes if sizes.all() else np.where(sizes == 0, np.inf, sizes), layout

    @classmethod
    def of_rows(cls, A: ParOperator, is_definite: bool) -> "Scaling | None":
        """The diagonal, or where that may be small by nature, the rows' absolute sums. Collective."""
        if isinstance(A, ParMatrix) and not is_definite:
            return cls(A.multiply_magnitudes(np.ones(A.columns.count)), A.rows)
        return None if A.diagonal is None else cls(A.diagonal, A.rows)

    def norm(self, r: Vector) -> float:
        """‖D⁻¹r‖₂."""
        return self._layout.norms(self.applied(r))[0]

    def applied(self, r: Vector) -> Vector:
        divide(r, self.sizes, scaled := np.empty(len(r), r.dtype))
        return scaled

    def weights(self) -> Vector:
        """D⁻¹ in magnitude, as powers of two about one, which round nothing. Collective."""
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


def is_mostly_boundary_values(A: ParOperator, b: Vector) -> bool:
    """Whether most of ‖b‖ lies in rows that have only a diagonal, so no `SLACK` is due. Collective."""
    if A.diagonal is None:
        return False
    A.multiply(probe := random_vector(A.columns).astype(b.dtype), image := np.empty_like(b))
    fixed = abs(image - A.diagonal * probe) <= _DECOUPLED * abs(A.diagonal)
    return A.rows.norm(b * fixed) > A.rows.norm(b * ~fixed)


def drop_rounding(r: Vector, b: Vector) -> None:
    """Clear the entries of r that are only the rounding of b's. In heavy rows they would drown the rest."""
    r[abs(r) <= 4 * EPSILON * abs(b)] = 0.0


def backward_error(A: ParMatrix, x: Vector, b: Vector, r: Vector) -> float:
    """This rank's largest |rᵢ| / (|A||x| + |b|)ᵢ (Oettli and Prager). Collective."""
    with np.errstate(all="ignore"):
        bound = A.multiply_magnitudes(abs(x))
        bound += abs(b)
        return float(np.fmax.reduce(np.divide(abs(r), bound, out=bound), initial=0.0))
