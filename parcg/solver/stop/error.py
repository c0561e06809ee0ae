"""The test on the estimated error of each field."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parcg.arrays import EPSILON, Vector, power_of_two
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.pieces import Pieces
from parcg.parallel.noise import random_vector
from parcg.reason import Reason
from parcg.solver.stop.criterion import Criterion, Verdict
from parcg.solver.stop.estimate import Estimator
from parcg.solver.stop.fields import Fields, Structure
from parcg.solver.stop.trial import Trial

_SOLVED = 8 * EPSILON  # the backward error at which a field needs no more refinement
_AS_GOOD_AS_DIRECT = 1e-13  # the backward error, field by field, that a factorisation may leave
_STABLE = 1e-14  # the backward error that one with good pivots leaves
_ERROR_OVER_RTOL = 100.0  # mostly a safeguard, since a residual of rtol leaves a smaller error,
_WITH_HEAVY_ROWS = 2.0  # but not if heavy rows dominate its norm,
_UNTIL_SCALED = 0.3  # until the scaled residual is below this share of rtol
_RESOLUTION = 64 * EPSILON  # of a field: a change or an error below this is rounding
_NEGLIGIBLE = 1e-5  # of what the others' allowed errors would cause in a field. Below that it counts as zero
_MAY_BE_ZERO = 0.1  # a field with this share of error is first taken to where it would count as zero
_SMALLEST = 1e-45  # no choice of units makes a field smaller than this beside another
_MARGIN = 0.5  # by which the iteration aims below the tolerance


@dataclass
class FieldError(Criterion):
    """The estimated error in each field is small beside that field, and beside its change from x0.

    The residual of each field's equations must be as small beside their terms, whatever the estimate says.
    """

    structure: Structure
    estimator: Estimator
    x0: Vector | None
    rtol: float
    rtol_of_start: float
    """The same, unless `atol` makes it larger."""
    is_relative_to_start: bool
    has_definite_entries: bool
    drowned: float
    """If the failing fields hold less than this share of the residual's norm, the others are set aside."""

    has_exact_factors: bool

    def is_direct_solve(self, trial: Trial) -> bool:
        """Whether x is what exact factors give. An estimate of its error would cost as much again."""
        if not self.has_exact_factors or trial.progress.is_start:
            return False
        if trial.backward_error() <= _STABLE:
            return True
        parts = self.structure.parts
        return not trial.system.mpi.any(
            not (_backward(trial, parts, parts.largest(trial.x)[0]) <= _STABLE).all()
        )

    def judge(self, trial: Trial) -> Verdict:
        if self.rtol >= 1 or not trial.norm or self.is_direct_solve(trial):
            return Verdict(Reason.CONVERGED)
        errors = Errors(self, trial)
        if errors.passes_row_by_row() or errors.passes_part_by_part():
            return Verdict(Reason.CONVERGED)

        def fallback() -> Reason | None:
            is_at_limit = errors.is_as_direct() or errors.may_be_free() or trial.is_within_noise()
            return Reason.CONVERGED if is_at_limit else None

        return errors.verdict(errors.excess)._replace(fallback=fallback)


class _ByField(NamedTuple):
    error: Vector
    allowed: Vector
    size: Vector
    """That of a field that is zero is what the others would cause in it."""


class Errors:
    """One iterate's errors. Results have an entry for each local part of a field. Collective."""

    def __init__(self, criterion: FieldError, trial: Trial) -> None:
        self._criterion, self._trial, self._mpi = criterion, trial, trial.system.mpi
        self._estimate, self._of_regions = criterion.estimator.error(trial)
        self._has_neighbours = criterion.has_definite_entries and criterion.x0 is None
        self._sizes = _with_neighbours(trial) if self._has_neighbours else trial.x
        rtol = criterion.rtol
        self._hidden = trial.scaled_relative / (_UNTIL_SCALED * rtol or EPSILON) * trial.rows.is_uneven
        factor = _WITH_HEAVY_ROWS if self._hidden > 1 else _ERROR_OVER_RTOL
        self._tolerance = max(_of_error(rtol, factor), _RESOLUTION)

    def passes_row_by_row(self) -> bool:
        """If it does, so does every field, and they need not be found."""
        if not self._has_neighbours:
            return False
        passes = (self._estimate <= self._tolerance * self._sizes).all()
        return not self._mpi.any(not passes or self._trial.local_backward_error() > self._tolerance)

    def passes_part_by_part(self) -> bool:
        """Likewise for each rank's parts of the pieces, which spares joining them across the ranks."""
        if not isinstance(self._trial.system.A, ParMatrix):
            return False
        parts = self._criterion.structure.parts
        error, allowed, size, _ = self._measured(parts, 0.0)
        if self._mpi.any(not (error <= allowed).all()):
            return False
        return self._largest(_backward(self._trial, parts, size)) <= self._tolerance

    @cached_property
    def _fields(self) -> Fields:
        # A symmetric coupling is between like units, so rows that only it drives have merely decayed.
        trial = self._trial
        is_symmetric = trial.system.A.asymmetry is None
        return Fields(
            self._criterion.structure, lambda: trial.rows.applied(trial.system.b) if is_symmetric else trial.x
        )

    def _measured(self, fields: Fields | Pieces, smallest: float) -> tuple[Vector, Vector, Vector, Vector]:
        """The error, what is allowed, the size, and what the error is held against.

        No size is below `smallest` times the largest.
        """
        criterion, trial, tolerance = self._criterion, self._trial, self._tolerance
        changes = [] if criterion.x0 is None else [criterion.estimator.determined(trial.x - criterion.x0)]
        error, size, *change = fields.largest(self._estimate, self._sizes, *changes)
        if change and criterion.is_relative_to_start:
            size = np.maximum(size, change[0])
        if smallest:
            size = np.maximum(size, smallest * self._largest(size))
        extent = np.maximum(size, error)
        allowed = tolerance * extent
        if change:
            extent, rtol = np.maximum(change[0], error), criterion.rtol_of_start
            share = _of_error(rtol, _ERROR_OVER_RTOL if criterion.is_relative_to_start else math.inf)
            allowed = np.clip(share * extent, _RESOLUTION * size, allowed)
        return error, allowed, size, extent

    @cached_property
    def _by_field(self) -> _ByField:
        trial, fields, tolerance = self._trial, self._fields, self._tolerance
        error, allowed, size, extent = self._measured(fields, _SMALLEST)
        fails = error > allowed
        if not self._mpi.any(fails.any()):
            return _ByField(error, allowed, size)
        # A field that should be zero has no relative error, nor has the far tail of another.
        signs, rows = random_vector(trial.system.A.rows), fails[fields.labels]
        caused = self._response(rows * signs * self._coupling(np.where(fails, 0.0, allowed)))
        negligible = caused * max(_NEGLIGIBLE, math.sqrt(EPSILON / tolerance))  # well above rounding
        is_zero, may_be_zero = fails & (extent <= negligible), fails & (error > _MAY_BE_ZERO * extent)
        as_zero = np.where(is_zero, caused, may_be_zero * negligible * (error / np.where(fails, extent, 1.0)))
        allowed = np.maximum.reduce([allowed, as_zero, self._response(_SOLVED * signs * trial.terms)])
        return _ByField(error, allowed, np.where(is_zero, np.maximum(size, caused / tolerance), size))

    def _coupling(self, sizes: Vector) -> Vector:
        """The terms of each equation, if the unknowns of each field had these sizes."""
        return self._trial.system.A.multiply_magnitudes(sizes[self._fields.labels])

    def _response(self, r: Vector) -> Vector:
        """The error that such a residual would cause."""
        return self._fields.largest(self._criterion.estimator.inverse(r))[0]

    @cached_property
    def backward(self) -> Vector:
        return _backward(self._trial, self._fields, self._by_field.size)

    @cached_property
    def excess(self) -> Vector:
        """By what factor each field misses the tolerance."""
        error, allowed, _ = self._by_field
        allowed = np.where(allowed > 0, allowed, 1.0)
        if self._largest(error / allowed) <= 1 and self._trial.backward_error() <= self._tolerance:
            return error / allowed  # spares a product
        if self.is_singular_at_rounding:
            return 0 * error
        if self._largest(self.backward) <= _SOLVED:  # only a weak join can make more of that than rounding
            error = 0 * error if self._of_regions is None else self._fields.largest(self._of_regions)[0]
        excess = np.maximum(error / allowed, self.backward / self._tolerance)
        if self._hidden > 1:  # the usual tolerance holds again after that gain
            return np.minimum(excess, np.maximum(excess * _WITH_HEAVY_ROWS / _ERROR_OVER_RTOL, self._hidden))
        return excess

    @cached_property
    def is_singular_at_rounding(self) -> bool:
        """A null vector spreads heavy rows' rounding errors over all rows, so only the norm can be small."""
        trial = self._trial
        return self.may_be_free() and trial.system.norm(trial.in_range) <= 2 * trial.rounding

    def may_be_free(self) -> bool:
        """Whether the estimate may be only of null vectors, which are no error."""
        return self._trial.is_singular and self._largest(self.backward) <= math.sqrt(EPSILON)

    @property
    def excess_over_rounding(self) -> Vector:
        """The same, if the backward error must be rounding too."""
        return (
            self.excess if self.is_singular_at_rounding else np.maximum(self.excess, self.backward / _SOLVED)
        )

    def pass_all(self) -> bool:
        return self._largest(self.excess) <= 1

    def is_as_direct(self) -> bool:
        return self._largest(self.backward) <= _AS_GOOD_AS_DIRECT

    def verdict(self, excess: Vector) -> Verdict:
        """What to iterate on, and how far, if the fields miss a tolerance by these factors."""
        trial, worst = self._trial, self._largest(excess)
        if worst <= 1:
            return Verdict(Reason.CONVERGED)
        # Aim below the tolerance, but not far below rounding. A power of two keeps a solve reproducible.
        least = min(_MARGIN**2, EPSILON / (self._largest(self.backward) or EPSILON))
        gain = power_of_two(max(_MARGIN / worst, least))
        r, fails = trial.removable, excess > 1
        rows = fails[self._fields.labels]
        # Cutting off the rounding errors adds slow modes, so it pays only where they drown the rest.
        r = r if 0 < trial.system.norm(r) < _MARGIN**2 * trial.norm else trial.in_range
        whole_norm, own_norm = trial.system.A.rows.norms(r, r * rows)
        if 0 < own_norm < self._criterion.drowned * whole_norm:
            # The other fields can be set aside only if their errors are not what causes this one.
            error, allowed, _ = self._by_field
            caused = self._response(np.where(rows, self._coupling(np.where(fails, 0.0, error)), r))
            if not self._mpi.any((fails & (caused > allowed)).any()):
                return Verdict(gain=gain, residual=r, rows=rows)
        return Verdict(gain=gain, residual=r)

    def _largest(self, values: Vector) -> float:
        largest = float(values.max(initial=0.0))
        return self._mpi.ends(math.inf if math.isnan(largest) else largest)[1]


def _backward(trial: Trial, fields: Fields | Pieces, size: Vector) -> Vector:
    """The residual of each field's equations over their terms, with each unknown at its field's size."""
    trial.terms_of_fields = trial.system.A.multiply_magnitudes(size[fields.labels]) + abs(trial.system.b)
    residual, terms = fields.largest(*map(trial.rows.applied, (trial.in_range, trial.terms_of_fields)))
    return residual / np.where(terms > 0, terms, 1.0)


def _of_error(rtol: float, factor: float) -> float:
    """The factor times rtol, but with at least half its digits."""
    return min(factor * rtol, math.sqrt(rtol)) if rtol else 0.0


def _with_neighbours(trial: Trial) -> Vector:
    """|x|, raised to about that of the neighbours that count in its equation as much as it does in theirs."""
    x, diagonal = abs(trial.x), abs(trial.rows.sizes)
    with np.errstate(all="ignore"):
        mutual = np.fmin(trial.products / diagonal, trial.system.A.multiply_magnitudes(x / diagonal))
    return np.maximum(x, mutual / 4)
