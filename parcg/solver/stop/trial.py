"""An iterate with its true residual, and what the criteria ask of it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parcg.arrays import EPSILON, Vector
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.scaling import Scaling
from parcg.methods.system import System
from parcg.parallel.bases import project_out

_NOISE = 2 * EPSILON  # of a row's terms: the most that rounding x and the product leave in its residual
_ATTAINED = 1e-10  # a backward error from which little more can be gained
_NEAR_ROUNDING = 16.0  # times its rounding error: a residual within this cannot be expected to fall
_VANISHING = 1e3 * EPSILON  # of the terms of whole fields: a row's own terms below this should be zero


class Progress(NamedTuple):
    """What the iteration knows of an iterate."""

    iterations: int = 0
    is_start: bool = True
    """Whether the stage has yet to iterate."""
    has_arrived: bool = False
    """Whether the recurrence has met its target."""
    secants: Sequence[Vector] = ()
    """Recent changes in x, each times the share of the residual that it left: estimates of the error."""
    preconditioned: Vector | None = None
    """M⁻¹r, if the method had it."""


class Scales:
    """What the trials of a system share. `null` has the null vectors that were found. Collective."""

    def __init__(self, system: System, rows: Scaling, null: list[Vector], has_nullspace: bool) -> None:
        self.has_nullspace = has_nullspace
        self.system, self.rows, self.null = system, rows, null
        self.b_norm, self.scaled_b_norm = system.A.rows.norms(system.b, rows.applied(system.b))


class Trial:
    """x, which None makes zero, and r = b − Ax. The rest is computed at first need. Collective."""

    terms_of_fields: Vector | None = None
    """`terms` with each unknown at the size of its field, once a criterion has found the fields."""

    def __init__(self, scales: Scales, x: Vector | None, progress: Progress | None = None) -> None:
        self._scales, self.progress = scales, progress or Progress()
        self.system = system = scales.system
        self.rows, self.is_zero = scales.rows, x is None
        if x is None:
            self.x, self.r = system.vector(), system.b
            self.norm, self.scaled_norm = scales.b_norm, scales.scaled_b_norm
        else:
            self.x, self.r = x, np.empty_like(system.b)
            system.residual(x, self.r)
            # The rounding error of every iterate but the first is asked for, so it shares the reduction.
            terms = () if self.progress.is_start else (self.terms,)
            self.norm, self.scaled_norm, *more = system.A.rows.norms(
                self.r, self.rows.applied(self.r), *terms
            )
            if more:
                self.rounding = EPSILON * more[0]

    @property
    def relative(self) -> float:
        return self.norm / self._scales.b_norm if self._scales.b_norm else 0.0

    @property
    def scaled_relative(self) -> float:
        """‖D⁻¹r‖ over ‖D⁻¹b‖, for the sizes D of the rows."""
        of_b = self._scales.scaled_b_norm
        return self.scaled_norm / of_b if 0 < of_b < np.inf else 0.0

    @cached_property
    def products(self) -> Vector:
        """|A||x|."""
        return np.zeros(len(self.r)) if self.is_zero else self.system.A.multiply_magnitudes(abs(self.x))

    @cached_property
    def terms(self) -> Vector:
        """|A||x| + |b|, to which each row's rounding error is proportional."""
        terms = abs(self.system.b)
        terms += self.products
        return terms

    @cached_property
    def rounding(self) -> float:
        """A generous size for the rounding error of `norm`."""
        return EPSILON * self.system.norm(self.terms)

    @property
    def is_at_rounding(self) -> bool:
        return self.norm <= _NEAR_ROUNDING * self.rounding < np.inf

    @cached_property
    def in_range(self) -> Vector:
        """r without its part in the null space."""
        r = self.r.copy() if self._scales.null else self.r
        project_out(self._scales.null, r, self.system.A.rows)
        return r

    @cached_property
    def removable(self) -> Vector:
        """That without its rounding errors."""
        return np.where(abs(self.in_range) > _NOISE * self.terms, self.in_range, 0.0)

    @property
    def is_singular(self) -> bool:
        """Whether A is known to be."""
        return self._scales.has_nullspace or bool(self._scales.null)

    def recompute_precisely(self) -> None:
        """Take r from a product in extended precision. `norm` becomes the larger of the two."""
        if isinstance(self.system.A, ParMatrix) and not self.is_zero:
            self.r[:] = self.system.b - self.system.A.multiply_precisely(self.x)
            self.norm = max(self.norm, self.system.norm(self.r))

    def local_backward_error(self) -> float:
        """The largest |r| / (|A||x| + |b|) in this rank's rows (Oettli and Prager 1964).

        A constraint u = 0 would have an error of one for any other u. So a row whose terms are only
        rounding errors is measured by its fields, as by Arioli, Demmel and Duff (1989).
        """
        if self.terms_of_fields is None:
            return self._largest_ratio
        is_vanishing = self.terms < _VANISHING * self.terms_of_fields
        return _largest_ratio(self.r, np.where(is_vanishing, self.terms_of_fields, self.terms))

    @cached_property
    def _largest_ratio(self) -> float:
        return _largest_ratio(self.r, self.terms)

    def backward_error(self) -> float:
        return self.system.mpi.ends(self.local_backward_error())[1]

    def is_at_attainable_accuracy(self) -> bool:
        """Whether no preconditioner would do much better. Heavy rows alone can put the norm at rounding."""
        return self.is_at_rounding and self.backward_error() <= _ATTAINED

    def is_within_noise(self) -> bool:
        """Whether r is no more than an operator's inexact products explain, as by finite differences."""
        system = self.system
        if isinstance(system.A, ParMatrix):
            return False
        noise = system.A.nonlinearity(self.x, system.b - self.r)
        return self.norm <= 10 * system.norm(noise) and self.scaled_norm <= 10 * self.rows.norm(noise)


def _largest_ratio(r: Vector, terms: Vector) -> float:
    ratios = abs(r)
    with np.errstate(all="ignore"):
        ratios /= terms  # NaN in a row without terms
    return float(np.fmax.reduce(ratios, initial=0.0))
