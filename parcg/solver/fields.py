"""The convergence test for each field, so that a large field cannot hide the error in a small one."""

import math

import numpy as np

from parcg.arrays import EPSILON, Indices, Vector
from parcg.matrix.hidden_fields import rows_with_a_source
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.saddle_point import constraint_rows
from parcg.matrix.scaling import SLACK, Scaling
from parcg.solver.backward_error import BackwardErrors
from parcg.solver.criteria import ResidualTest
from parcg.solver.problem import Problem

_LARGE_BACKWARD_ERROR = 0.3
_MANY_ROWS = 0.02  # if this share of the rows have one, there may be a field that nobody has declared
_NORMS_AT_ONCE = 6


class FieldTest:
    """‖D⁻¹r‖ over each field's rows, relative to what drives that field: its part of b, and its coupling.

    A field that nothing drives is zero, so it has no relative error, and is left out. Collective.
    """

    def __init__(self, A: ParMatrix, test: ResidualTest, fields: Indices) -> None:
        assert test.rows is not None
        self._A, self._rows, self._start = A, test.rows, test.start
        self._tolerance = max(test.tolerance / test.at_zero, EPSILON)
        self._inverse_sizes = 1 / abs(test.rows.sizes)
        counts = np.bincount(fields, minlength=A.rows.mpi.max(int(fields.max(initial=0))) + 1)
        self._members = [np.flatnonzero(fields == f) for f in np.flatnonzero(A.rows.mpi.sum_array(counts))]

    @classmethod
    def if_needed(
        cls,
        problem: Problem,
        kind: ProblemKind,
        test: ResidualTest,
        errors: BackwardErrors,
        has_found_some: bool,
    ) -> "FieldTest | None":
        """The test, if a field's relative residual is far above the tolerance and the overall one."""
        assert test.rows is not None
        A, tolerance = errors.A, max(test.tolerance / test.at_zero, EPSILON)
        if problem.fields is not None:
            return cls._if_failing(problem.fields, test, errors)
        second = None if kind is ProblemKind.DEFINITE else constraint_rows(A)
        if second is not None and (failing := cls._if_failing(second.astype(np.intp), test, errors)):
            return failing
        is_large = errors.by_row > min(_LARGE_BACKWARD_ERROR, 10 * math.sqrt(tolerance))
        count = A.rows.mpi.total(int(np.count_nonzero(is_large)))
        if problem.pieces.is_one_piece or not (has_found_some or count > _MANY_ROWS * A.rows.size):
            return None
        has_source = rows_with_a_source(A, errors.x, errors.b, errors.terms)
        fields = problem.pieces.fields(A, errors.terms / abs(test.rows.sizes), has_source)
        return None if fields is None else cls._if_failing(fields, test, errors)

    @classmethod
    def _if_failing(cls, fields: Indices, test: ResidualTest, errors: BackwardErrors) -> "FieldTest | None":
        A, tolerance = errors.A, max(test.tolerance / test.at_zero, EPSILON)
        made, allowed = cls(A, test, fields), SLACK * max(tolerance, test.norm / test.reference)
        b = errors.b if test.start is None else test.start[1]
        if (made._norms(errors.r) <= allowed * made._norms(b)).all():  # spares the products
            return None
        made.find_forcing(errors)
        return made if made.relative(errors.r).max() > allowed else None

    def find_forcing(self, errors: BackwardErrors) -> None:
        """Find what drives each field, or its change from x0, with the other fields as they are now."""
        x, b = (errors.x, errors.b) if self._start is None else (errors.x - self._start[0], self._start[1])
        noise = math.sqrt(self._tolerance)  # below this share of their neighbours, values may be only error
        magnitudes, of_b = abs(x), self._norms(b)
        largest = np.array([magnitudes[members].max(initial=0.0) for members in self._members])
        least = noise * self._A.rows.mpi.max_array(largest)
        terms = np.empty((len(of_b),) * 2)  # terms[f, g] is the size of field g in the equations of field f
        for g, members in enumerate(self._members):
            part = np.zeros(len(x))
            part[members] = np.where(magnitudes[members] > least[g], magnitudes[members], 0.0)
            terms[:, g] = self._norms(self._A.multiply_magnitudes(part))
        forcing = of_b + (terms - np.diag(terms.diagonal())).sum(axis=1)
        # A field that matters in a driven equation drives every equation in which it appears.
        is_driven = of_b > 0
        for _ in self._members:
            matters = (terms > noise * forcing[:, None])[is_driven].any(axis=0)
            is_driven |= (terms[:, matters] > 0).any(axis=1)
        rounding = EPSILON * self._norms(errors.terms)  # no residual can be smaller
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
