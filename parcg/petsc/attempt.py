"""Run parcg's solver for one `KSPSolve`, with the KSP's monitors and convergence test."""

import math
from typing import Any, NamedTuple

import numpy as np

from parcg.advice import as_options
from parcg.arrays import Vector
from parcg.parallel.bases import project_out
from parcg.petsc.prepared import Prepared
from parcg.petsc.stopping import Stopping
from parcg.petsc.verdict import CODES, SPENT, Judge
from parcg.reason import Reason
from parcg.solver.result import Result
from parcg.solver.state import State

_OPTIONS = {
    "method": "-parcg_method",
    "preconditioner": "-parcg_preconditioner",
    "recycle": "-parcg_recycle",
    "rtol": "-ksp_rtol",
    "maxiter": "-ksp_max_it",
    "nullspace": "the Mat its null space",
}


class Ending(NamedTuple):
    """How a solve has ended."""

    code: int
    """The KSP's converged reason."""
    summary: str
    reason: Reason | None = None
    """parcg's own, unless the solve was stopped from outside."""
    is_short_of_target: bool = False
    """Whether it has met the KSP's rtol, but is less accurate than the direct solver that it replaces."""


class _Stop(Exception):
    """Ends a solve from its callback. The arguments are the KSP's reason and a summary."""


class Attempt:
    """One call of the solver. A second continues from x, if the copy of the matrix was out of date."""

    def __init__(
        self,
        ksp: Any,
        prepared: Prepared,
        stopping: Stopping,
        b: Any,
        x: Any,
        is_second: bool,
        by_adjoint: bool,
    ) -> None:
        """With `by_adjoint`, it solves Aᵀx = b as Aᴴx̄ = b̄, with the set-up for A."""
        self._by_adjoint = by_adjoint
        self._A = prepared.adjoint() if by_adjoint else prepared.A
        self._product = prepared.amat.adjoint if by_adjoint else prepared.amat.apply
        self._ksp, self._prepared, self._stopping = ksp, prepared, stopping
        self._x = x
        self._is_second = is_second
        self._earlier_iterations = ksp.getIterationNumber()
        self._b = self._read(b)
        has_guess = is_second or ksp.getInitialGuessNonzero()
        self._x0 = self._read(x) if has_guess else None
        first_residual = self._b if self._x0 is None else self._b - self._A @ self._x0
        self._judge = Judge(self._A, self._b, first_residual, stopping)

    def _read(self, vector: Any) -> Vector:
        entries = vector.getArray(readonly=True)
        return np.conjugate(entries) if self._by_adjoint else entries.copy()

    def _write(self, x: Vector) -> None:
        self._x.array[:] = x.conj() if self._by_adjoint else x

    def run(self, has_monitor_option: bool, is_richardson: bool, uses_least_norm: bool) -> Ending | None:
        """None if x does not solve the system with PETSc's Mat as well as with the copy. Collective."""
        prepared, stopping, judge = self._prepared, self._stopping, self._judge
        mpi = prepared.A.rows.mpi
        self._is_richardson = is_richardson
        self._may_read_x = mpi.any(has_monitor_option or self._ksp.getMonitor() or stopping.test == "custom")
        prepared.callbacks.append(self._after_iteration)
        # Under any other test, the solver runs until it is stopped or can gain no more.
        rtol, atol = (stopping.target_rtol, stopping.atol) if stopping.test == "default" else (0.0, 0.0)
        if uses_least_norm and judge.first_norm < judge.b_norm:
            rtol *= judge.first_norm / judge.b_norm
        maxiter = stopping.maxiter - self._earlier_iterations
        prepared.solver.min_iterations = stopping.min_iterations - self._earlier_iterations
        try:
            if not self._is_second:
                self._before_iterations()
            if mpi.any(not math.isfinite(judge.first_norm)):
                return Ending(
                    CODES.DIVERGED_NANORINF, "not started, since b or the initial guess is not finite"
                )
            result = prepared.solver.solve(
                self._b, self._x0, rtol=rtol, atol=atol, maxiter=maxiter, adjoint=self._by_adjoint
            )
        except _Stop as stop:
            return self._stopped(*stop.args)
        return self._finished(result)

    def _before_iterations(self) -> None:
        judge = self._judge
        self._report(0, judge.first_norm)
        if self._stopping.test == "custom":
            self._stop_if_test_says(judge.norm_to_test(judge.first_norm, lambda: judge.first_residual))

    def _after_iteration(self, state: State) -> None:
        A, norm = self._A, state.residual_norm
        stop = self._early_stop(state)
        if self._may_read_x or stop:  # otherwise the copy would be wasted
            self._write(state.x)
        self._report(self._earlier_iterations + state.iteration, norm)
        if self._stopping.test == "custom":
            self._stop_if_test_says(self._judge.norm_to_test(norm, lambda: self._b - A @ state.x))
        if stop:
            A.rows.mpi.sums()  # a monitor's error comes first
            raise stop

    def _early_stop(self, state: State) -> _Stop | None:
        """The cases in which PETSc's default test stops, and parcg's would go on."""
        judge, norm = self._judge, state.residual_norm
        if self._stopping.test != "default":
            return None
        # Only Richardson: the Krylov methods recover from residual spikes of any height.
        if self._is_richardson and judge.is_beyond_divtol(norm, lambda: state.x):
            return _Stop(CODES.DIVERGED_DTOL, "stopped, since the residual grew beyond divtol")
        # The recursive residual passed, the true one did not, and the solver has restarted.
        has_restarted = norm > judge.target >= self._ksp.getResidualNorm()
        if has_restarted and judge.is_at_noise(state.x):
            return _Stop(CODES.CONVERGED_RTOL, "converged as far as the inexact products allow")
        return None

    def _report(self, iteration: int, norm: float) -> None:
        self._ksp.setIterationNumber(iteration)
        set_norm(self._ksp, norm)
        self._ksp.logConvergenceHistory(norm)
        with self._prepared.A.rows.mpi.users_code():
            self._ksp.monitor(iteration, norm)

    def _custom_test(self, norm: float) -> int:
        """Its reason, or zero to go on. If the ranks disagree they all stop, and a failure wins."""
        mpi = self._prepared.A.rows.mpi
        code = 0
        with mpi.users_code():
            if math.isfinite(norm):  # otherwise the solver stops by itself
                code = self._ksp.callConvergenceTest(self._ksp.getIterationNumber(), norm)
        if not mpi.any(code):  # this also raises the test's error on all ranks
            return 0
        least, largest = mpi.ends(code)
        return int(least if least < 0 else largest)

    def _stop_if_test_says(self, norm: float) -> None:
        code = self._custom_test(norm)
        if code:
            raise _Stop(code, "stopped by the KSP's convergence test")

    def _stopped(self, code: int, summary: str) -> Ending | None:
        if self._ksp.getIterationNumber() == 0:  # x is the initial guess
            return Ending(code, summary)
        x = self._read(self._x)
        answer = self._store(x, self._prepared.null_vectors())
        if code > 0 and not self._judge.holds_for(self._product, x, answer):
            return None
        return Ending(code, summary)

    def _finished(self, result: Result) -> Ending | None:
        prepared, judge = self._prepared, self._judge
        if not self._by_adjoint:
            prepared.record(result)
        answer = self._store(result.x, prepared.one_sided)
        self._ksp.setIterationNumber(self._earlier_iterations + result.iterations)
        set_norm(self._ksp, result.residual_norm)
        code = self._last_test(result) or judge.code(result)
        if (
            code > 0
            and self._stopping.test != "skip"
            and not judge.holds_for(self._product, result.x, answer)
        ):
            return None
        is_tightened = self._stopping.target_rtol < self._stopping.rtol
        is_short = is_tightened and code > 0 and not judge.is_at_attainable_accuracy(result)
        return Ending(code, self._summary(result, code), result.reason, is_short)

    def _last_test(self, result: Result) -> int:
        """A custom test's reason for an x that cannot be improved, or zero.

        It gets the least recursive residual, which under PETSc's own methods would go on falling.
        """
        if self._stopping.test != "custom" or not (result.converged or result.reason is Reason.STAGNATED):
            return 0
        if not self._judge.is_at_attainable_accuracy(result):
            return 0
        return self._custom_test(min(result.history.min(), result.residual_norm))

    def _store(self, x: Vector, null_vectors: list[Vector]) -> Vector:
        """Put x, less its part in the null space, in the KSP's solution vector, and return that."""
        answer = x.copy()
        project_out(null_vectors, answer, self._prepared.A.columns)
        self._write(answer)
        self._prepared.remove_by_function(self._x)
        return self._read(self._x)

    def _summary(self, result: Result, code: int) -> str:
        prepared, stopping = self._prepared, self._stopping
        name = result.preconditioner + ("" if prepared.P is prepared.A else " of the second operator")
        if code > 0 and not result.converged:
            advice = "The KSP counts this as converged."
        elif stopping.test == "custom" and code < 0 and result.reason in SPENT:
            advice = "The KSP's convergence test was never met."
        else:
            advice = result.reason.advice
        lines = [f"{result.method}, preconditioner {name}", f"{result.reason}. {advice}", *result.notes]
        if stopping.target_rtol < stopping.rtol:
            lines.append("aimed as far as rounding allows, since the KSP's own PC is a direct solver")
        return as_options("\n".join([*lines, result.hierarchy or ""]), _OPTIONS)


def set_norm(ksp: Any, norm: float) -> None:
    ksp.setResidualNorm(math.inf if math.isnan(norm) else norm)  # PETSc refuses a NaN
