"""The convergence test for each field, so that a large field cannot hide the error in a small one."""

import math

import numpy as np

from parcg.arrays import EPSILON, Indices, Vector
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.scaling import SLACK, Scaling
from parcg.solver.backward_error import BackwardErrors
from parcg.solver.problem import Problem

_LARGE_BACKWARD_ERROR = 0.3
_MANY_ROWS = 0.02  # if this share of the rows have one, there may be a field that nobody has declared
_NORMS_AT_ONCE = 6


class FieldTest:
    """‖D⁻¹r‖ over each field's rows, relative to what drives that field: its part of b, and its coupling.

    A field that nothing drives is zero, so it has no relative error, and is left out. Collective.
    """

    def __init__(self, A: ParMatrix, rows: Scaling, fields: Indices, tolerance: float) -> None:
        self._A, self._rows, self._tolerance = A, rows, tolerance
        self._inverse_sizes = 1 / abs(rows.sizes)
        counts = np.bincount(fields, minlength=A.rows.mpi.max(int(fields.max(initial=0))) + 1)
        self._members = [np.flatnonzero(fields == f) for f in np.flatnonzero(A.rows.mpi.sum_array(counts))]

    @classmethod
    def if_needed(
        cls, problem: Problem, rows: Scaling, errors: BackwardErrors, tolerance: float, overall: float
    ) -> "FieldTest | None":
        """The test, if a field's relative residual is far above the tolerance and the `overall` one."""
        A, fields, tolerance = errors.A, problem.fields, max(tolerance, EPSILON)
        if fields is None:
            is_large = errors.by_row > min(_LARGE_BACKWARD_ERROR, 10 * math.sqrt(tolerance))
            if A.rows.mpi.total(int(np.count_nonzero(is_large))) <= _MANY_ROWS * A.rows.size:
                return None
            if (fields := problem.pieces.fields(A, errors.terms / abs(rows.sizes))) is None:
                return None
        test, allowed = cls(A, rows, fields, tolerance), SLACK * max(tolerance, overall)
        if (test._norms(errors.r) <= allowed * test._norms(errors.b)).all():  # spares the products
            return None
        test.relate_to(errors.x, errors.b)
        return test if test.relative(errors.r).max() > allowed else None

    def relate_to(self, x: Vector, b: Vector) -> None:
        """Find what drives each field, with the other fields as they are in x."""
        noise = math.sqrt(self._tolerance)  # below this share of their neighbours, values may be only error
        magnitudes, of_b = abs(x), self._norms(b)
        largest = self._A.rows.mpi.max_array(
            np.array([magnitudes[m].max(initial=0.0) for m in self._members])
        )
        terms = np.empty((len(of_b),) * 2)  # terms[f, g] is the size of field g in the equations of field f
        for g, members in enumerate(self._members):
            part = np.zeros(len(x))
            part[members] = np.where(magnitudes[members] > noise * largest[g], magnitudes[members], 0.0)
            terms[:, g] = self._norms(self._A.multiply_magnitudes(part))
        coupling = terms - np.diag(terms.diagonal())
        forcing = of_b + coupling.sum(axis=1)
        is_driven = of_b > 0
        for _ in self._members:
            is_significant = (terms > noise * forcing[:, None])[is_driven].any(axis=0)
            is_driven |= (coupling[:, is_significant] > 0).any(axis=1)
        rounding = EPSILON * terms.sum(axis=1)  # no residual can be smaller
        self._references = np.where(is_driven, forcing + rounding / self._tolerance, math.inf)

    def relative(self, r: Vector) -> Vector:
        """Each field's relative residual."""
        return self._norms(r) / self._references

    def clear_solved(self, r: Vector) -> None:
        """Zero r in the fields that pass, so that the next cycle works on the others."""
        for members, relative in zip(self._members, self.relative(r), strict=True):
            if relative <= SLACK * self._tolerance:
                r[members] = 0.0

    def weights(self) -> Vector:
        """Row weights with which a method that minimises the residual treats the fields alike."""
        sizes, is_driven = abs(self._rows.sizes), np.isfinite(self._references)
        references = np.where(
            is_driven, self._references, self._references[is_driven].max(initial=0.0) or 1.0
        )
        for members, reference in zip(self._members, references / references.max(), strict=True):
            sizes[members] *= reference
        return Scaling(sizes, self._A.rows).weights()

    def _norms(self, v: Vector) -> Vector:
        scaled = v * self._inverse_sizes
        parts, starts = (
            [scaled[members] for members in self._members],
            range(0, len(self._members), _NORMS_AT_ONCE),
        )
        return np.concatenate([self._A.rows.norms(*parts[k : k + _NORMS_AT_ONCE]) for k in starts])
