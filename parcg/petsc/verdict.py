"""What a result amounts to in PETSc's terms."""

from collections.abc import Callable
from dataclasses import dataclass

from parcg.arrays import Vector
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.scaling import SLACK, Scaling
from parcg.parallel.noise import random_vector
from parcg.petsc.library import PETSc
from parcg.petsc.mat_view import MatView
from parcg.reason import Reason
from parcg.solver.result import Result

CODES = PETSc.KSP.ConvergedReason
_MATCHES = {
    Reason.LEAST_SQUARES: 1,  # CONVERGED_RTOL_NORMAL, which later versions name otherwise
    Reason.INDEFINITE_MATRIX: CODES.DIVERGED_INDEFINITE_MAT,
    Reason.INDEFINITE_PRECONDITIONER: CODES.DIVERGED_INDEFINITE_PC,
    Reason.DIVERGED: CODES.DIVERGED_DTOL,
    Reason.NOT_FINITE: CODES.DIVERGED_NANORINF,
}
_NOISIEST = 1e-2  # the largest relative residual that inexact products can excuse
_ROUNDING = 1e-12  # between two products with one matrix, beside |A||x|


@dataclass
class Judge:
    """For one right-hand side and start. All its methods are collective."""

    A: LinearMap
    b: Vector
    first_residual: Vector
    rtol: float
    atol: float
    divtol: float
    has_no_norm: bool

    def __post_init__(self) -> None:
        self._norm, rows = self.A.rows.norm, Scaling.of_rows(self.A.operator, is_definite=True)
        self._scaled = self._norm if rows is None else rows.norm
        self._b_norm, self.first_norm = self._norm(self.b), self._norm(self.first_residual)
        self.tolerance = max(self.rtol * self._b_norm, self.atol)
        self._relative = self.tolerance / (self._b_norm or 1.0)

    def code(self, result: Result) -> int:
        """The KSP's reason."""
        reason = result.reason
        is_spent = reason in (Reason.MAX_ITERATIONS, Reason.STAGNATED)
        if self.has_no_norm and (is_spent or result.residual_norm <= self.tolerance):
            return CODES.CONVERGED_ITS
        if reason in _MATCHES:
            return _MATCHES[reason]
        if result.converged or (is_spent and self._is_as_good_as_can_be(result)):
            return CODES.CONVERGED_ATOL if result.residual_norm <= self.atol else CODES.CONVERGED_RTOL
        if self.is_beyond_divtol(result.residual_norm, lambda: result.x):
            return CODES.DIVERGED_DTOL
        return CODES.DIVERGED_MAX_IT if reason is Reason.MAX_ITERATIONS else CODES.DIVERGED_BREAKDOWN

    def is_beyond_divtol(self, norm: float, x: Callable[[], Vector]) -> bool:
        """The scaled residual must have grown too: heavy rows alone can raise the plain one."""
        if self.has_no_norm or not norm > self.divtol * max(self._b_norm, self.first_norm):
            return False
        start = max(self._scaled(self.b), self._scaled(self.first_residual))
        return self._scaled(self.b - self.A @ x()) > self.divtol * start

    def holds_for(self, view: MatView, result: Result, x: Vector) -> bool:
        """Whether `x` is as good for PETSc's Mat as `result.x` is for the copy."""
        A = self.A.operator
        if not isinstance(A, ParMatrix):
            return True
        gap = view.apply(x) - self.A @ result.x
        if self._norm(gap) <= self.tolerance and self._scaled(gap) <= self._relative * self._scaled(self.b):
            return True
        sizes = A.multiply_magnitudes(abs(result.x))
        return not A.rows.mpi.any(not (abs(gap) <= _ROUNDING * sizes).all())

    def is_at_noise(self, x: Vector) -> bool:
        """Whether the residual is small, and no more than inexact products explain."""
        A = self.A
        if isinstance(A.operator, ParMatrix):
            return False
        part, image = x * random_vector(A.columns), A @ x
        noise, r = A @ part + A @ (x - part) - image, self.b - image
        norms = self._norm, self._scaled
        return all(norm(r) <= min(10 * norm(noise), _NOISIEST * norm(self.b)) for norm in norms)

    def _is_as_good_as_can_be(self, result: Result) -> bool:
        scaled = result.scaled_residual
        if result.reason is Reason.STAGNATED and scaled is not None and scaled <= SLACK * self._relative:
            return True
        return result.history.min() <= self.tolerance and self.is_at_noise(result.x)
