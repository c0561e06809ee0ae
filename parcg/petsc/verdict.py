"""Translate parcg's result into a KSP's converged reason."""

from collections.abc import Callable
from dataclasses import dataclass

from parcg.arrays import Vector
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.scaling import UNEVEN, Scaling
from parcg.petsc.library import PETSc
from parcg.petsc.stopping import Stopping
from parcg.reason import Reason
from parcg.solver.result import Result

CODES = PETSc.KSP.ConvergedReason
_CONVERGED_RTOL_NORMAL = 1  # its name depends on PETSc's version
_FAILURES = {
    Reason.INDEFINITE_MATRIX: CODES.DIVERGED_INDEFINITE_MAT,
    Reason.INDEFINITE_PRECONDITIONER: CODES.DIVERGED_INDEFINITE_PC,
    Reason.DIVERGED: CODES.DIVERGED_DTOL,
    Reason.NOT_FINITE: CODES.DIVERGED_NANORINF,
}
SPENT = Reason.STAGNATED, Reason.BACKWARD_ERROR
"""With these, rounding has ended the solve."""
_NOISIEST = 1e-2  # the largest relative residual that inexact products can excuse
_ROUNDING = 1e-12  # how far two products with one matrix may differ, relative to |A||x|


@dataclass
class Judge:
    """For one right-hand side and initial guess. All its methods are collective."""

    A: LinearMap
    b: Vector
    first_residual: Vector
    stopping: Stopping

    def __post_init__(self) -> None:
        self._norm = self.A.rows.norm
        diagonal = self.A.operator.diagonal
        self._rows = None if diagonal is None else Scaling(diagonal, self.A.rows)
        self._scaled = self._norm if self._rows is None else self._rows.norm
        self.b_norm = self._norm(self.b)
        self.first_norm = self._norm(self.first_residual)
        self._tolerance = max(self.stopping.rtol * self.b_norm, self.stopping.atol)
        self.target = max(self.stopping.target_rtol * self.b_norm, self.stopping.atol)

    def code(self, result: Result) -> int:
        """The KSP's reason, unless a custom test has given one."""
        reason, test = result.reason, self.stopping.test
        is_at_limit = reason is Reason.MAX_ITERATIONS
        if test == "skip" and (is_at_limit or reason in SPENT or result.residual_norm <= self._tolerance):
            return CODES.CONVERGED_ITS
        if is_at_limit and self.stopping.converges_at_maxiter:
            return CODES.CONVERGED_ITS
        if reason is Reason.LEAST_SQUARES:
            return _CONVERGED_RTOL_NORMAL
        is_converged = result.converged and not (test == "custom" and reason in SPENT)
        if is_converged or self._meets_rtol_but_not_target(result) or self._is_stopped_by_noise(result):
            is_below_atol = result.residual_norm <= self.stopping.atol
            return CODES.CONVERGED_ATOL if is_below_atol else CODES.CONVERGED_RTOL
        if reason in _FAILURES:
            return _FAILURES[reason]
        if self.is_beyond_divtol(result.residual_norm, lambda: result.x):
            return CODES.DIVERGED_DTOL
        return CODES.DIVERGED_MAX_IT if reason is Reason.MAX_ITERATIONS else CODES.DIVERGED_BREAKDOWN

    def is_at_attainable_accuracy(self, result: Result) -> bool:
        """Whether the solve has converged, or only rounding or inexact products are left in the residual."""
        if result.converged:
            return True
        if result.backward_error is None:
            return self.is_at_noise(result.x)
        # A row whose terms are all zero has no meaningful backward error, so the test is in norm.
        A = self.A.operator
        assert isinstance(A, ParMatrix)
        terms = (A.multiply_magnitudes(abs(result.x)) + abs(self.b)).astype(self.b.dtype)
        return self._scaled(self.b - self.A @ result.x) <= _ROUNDING * self._scaled(terms)

    def norm_to_test(self, norm: float, residual: Callable[[], Vector]) -> float:
        """What a custom test is given: ‖r‖, or more if a few heavy rows hide the residual of the others."""
        if self._rows is None or not self._rows.is_uneven or not self.b_norm:
            return norm
        relative = self._scaled(residual()) / (self._scaled(self.b) or 1.0)
        return max(norm, relative * self.b_norm / UNEVEN)

    def is_beyond_divtol(self, norm: float, x: Callable[[], Vector]) -> bool:
        """The scaled residual must have grown too: heavy rows alone can raise the unscaled one."""
        divtol = self.stopping.divtol
        if self.stopping.test != "default" or not norm > divtol * max(self.b_norm, self.first_norm):
            return False
        start = max(self._scaled(self.b), self._scaled(self.first_residual))
        return self._scaled(self.b - self.A @ x()) > divtol * start

    def holds_for(self, product: Callable[[Vector], Vector], x: Vector, answer: Vector) -> bool:
        """Whether `answer` is as good for PETSc's `product` as `x` is for the copy."""
        A = self.A.operator
        if not isinstance(A, ParMatrix):
            return True
        gap = product(answer) - self.A @ x
        # A custom test's tolerance is unknown, so the residual that it has accepted stands for it.
        allowed = self._norm(self.b - self.A @ x) if self.stopping.test == "custom" else self.target
        relative = allowed / (self.b_norm or 1.0)
        if self._norm(gap) <= allowed and self._scaled(gap) <= relative * self._scaled(self.b):
            return True
        sizes = A.multiply_magnitudes(abs(x))
        return not A.rows.mpi.any(not (abs(gap) <= _ROUNDING * sizes).all())

    def is_at_noise(self, x: Vector) -> bool:
        """Whether the residual is small, and no more than inexact products explain."""
        A = self.A
        if isinstance(A.operator, ParMatrix):
            return False
        image = A @ x
        noise, r = A.operator.nonlinearity(x, image), self.b - image
        norms = self._norm, self._scaled
        return all(norm(r) <= min(10 * norm(noise), _NOISIEST * norm(self.b)) for norm in norms)

    def _meets_rtol_but_not_target(self, result: Result) -> bool:
        if not self.stopping.target_rtol < self.stopping.rtol or not result.residual_norm <= self._tolerance:
            return False
        return (result.scaled_residual or 0.0) <= UNEVEN * self._tolerance / (self.b_norm or 1.0)

    def _is_stopped_by_noise(self, result: Result) -> bool:
        is_spent = self.stopping.test == "default" and result.reason in (
            Reason.MAX_ITERATIONS,
            Reason.STAGNATED,
        )
        return is_spent and result.history.min() <= self._tolerance and self.is_at_noise(result.x)
