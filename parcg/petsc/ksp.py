"""parcg as one of PETSc's Krylov solvers."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parcg.errors import InputError
from parcg.petsc.library import PETSc
from parcg.petsc.prepared import Prepared
from parcg.reason import Reason
from parcg.solver.result import Result
from parcg.solver.state import State

_CODES = PETSc.KSP.ConvergedReason
_MATCHES = {
    Reason.LEAST_SQUARES: 1,  # CONVERGED_RTOL_NORMAL, which later versions name otherwise
    Reason.MAX_ITERATIONS: _CODES.DIVERGED_MAX_IT,
    Reason.INDEFINITE_MATRIX: _CODES.DIVERGED_INDEFINITE_MAT,
    Reason.INDEFINITE_PRECONDITIONER: _CODES.DIVERGED_INDEFINITE_PC,
    Reason.DIVERGED: _CODES.DIVERGED_DTOL,
    Reason.NOT_FINITE: _CODES.DIVERGED_NANORINF,
}


@dataclass
class _Kept:
    """What stays with the PETSc object, which makes a new context at each `setFromOptions`."""

    method: str | None = None
    preconditioner: str = "auto"
    has_monitors: bool = False
    prepared: dict[bool, Prepared] = field(default_factory=dict)
    """For the solve, and for the transposed one."""
    summary: str = ""


class _BeyondDivtol(Exception):
    pass


class KSP:
    """The context for `-ksp_type python -ksp_python_type parcg.petsc.KSP`. PETSc calls its methods.

    It takes `-parcg_method` and `-parcg_preconditioner` under the KSP's prefix, and sets the KSP's own
    PC to none. It tests the true residual, whatever the KSP's norm type and convergence test.
    """

    def setFromOptions(self, ksp: Any) -> None:
        """Read parcg's options."""
        options, kept = PETSc.Options(ksp.getOptionsPrefix()), ksp.getAttr("parcg") or _Kept()
        if options.hasName("parcg_method"):
            kept.method = options.getString("parcg_method")
        kept.preconditioner = options.getString("parcg_preconditioner", kept.preconditioner)
        kept.has_monitors |= any(name.startswith("ksp_monitor") for name in options.getAll())
        ksp.setAttr("parcg", kept)

    def setUp(self, ksp: Any) -> None:
        """Spare PETSc the set-up of a PC that would not be used. parcg's waits for the first solve."""
        if np.dtype(PETSc.RealType) != np.float64:
            raise InputError("parcg works in double precision, and this PETSc was built for another")
        ksp.getPC().setType("none")
        ksp.setPCSide(PETSc.PC.Side.LEFT)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)  # so that monitors name the norm rightly
        if ksp.getAttr("parcg") is None:
            self.setFromOptions(ksp)

    def reset(self, ksp: Any) -> None:
        """Let go of the copy of the matrix, and of the preconditioner."""
        if kept := ksp.getAttr("parcg"):
            kept.prepared.clear()

    def view(self, ksp: Any, viewer: Any) -> None:
        """Add parcg's account of the last solve to `-ksp_view`."""
        if (kept := ksp.getAttr("parcg")) and viewer.getType() == "ascii":
            for line in kept.summary.splitlines():
                viewer.printfASCII(f"  {line}\n")

    def solve(self, ksp: Any, b: Any, x: Any) -> None:
        """Solve Ax = b."""
        self._solve(ksp, b, x, False)

    def solveTranspose(self, ksp: Any, b: Any, x: Any) -> None:
        """Solve Aᵀx = b."""
        self._solve(ksp, b, x, True)

    def _solve(self, ksp: Any, b: Any, x: Any, transposed: bool) -> None:
        self.setUp(ksp)
        kept = ksp.getAttr("parcg")
        choices = kept.method, kept.preconditioner, transposed
        if transposed not in kept.prepared or kept.prepared[transposed].is_stale(ksp, *choices):
            kept.prepared.pop(transposed, None)  # lowers the peak of memory
            kept.prepared[transposed] = Prepared(ksp, *choices)
        prepared = kept.prepared[transposed]
        try:
            result = _run(ksp, prepared, b, x, kept.has_monitors or bool(ksp.getMonitor()))
        except _BeyondDivtol:
            kept.summary = "stopped, since the residual grew beyond divtol"
            ksp.setConvergedReason(_CODES.DIVERGED_DTOL)
            return
        if result is None:
            kept.summary = "not started, since b or the initial guess is not finite"
            ksp.setConvergedReason(_CODES.DIVERGED_NANORINF)
            return
        x.array[:] = result.x
        ksp.setIterationNumber(result.iterations)
        _set_norm(ksp, result.residual_norm)
        ksp.setConvergedReason(_matching_reason(result, ksp.getTolerances()[1]))
        kept.summary = (
            f"{result.method}, preconditioner {prepared.preconditioner}\n{result.reason}. "
            f"{result.reason.advice}\n{result.hierarchy or ''}"
        )


def _run(ksp: Any, prepared: Prepared, b: Any, x: Any, is_watched: bool) -> Result | None:
    """None, if the start is not finite. Only if a monitor might read x is that kept up to date."""
    A, solver, (rtol, atol, divtol, maxiter) = prepared.A, prepared.solver, ksp.getTolerances()
    rhs, x0 = b.getArray(readonly=True).copy(), x.array.copy() if ksp.getInitialGuessNonzero() else None
    is_watched, b_norm = A.rows._team.any(is_watched), A.rows.norm(rhs)
    first_norm = b_norm if x0 is None else A.rows.norm(rhs - A @ x0)

    def report(iteration: int, norm: float) -> None:
        ksp.setIterationNumber(iteration)
        _set_norm(ksp, norm)
        ksp.logConvergenceHistory(norm)
        ksp.monitor(iteration, norm)

    def follow(state: State) -> None:
        too_large = state.residual_norm > divtol * max(b_norm, first_norm)
        if is_watched or too_large:
            x.array[:] = state.x
        report(state.iteration, state.residual_norm)
        if too_large:
            raise _BeyondDivtol

    with A.rows._team.users_code():
        report(0, first_norm)
    if A.rows._team.any(not math.isfinite(first_norm)):
        return None
    solver._settings = replace(solver._settings, rtol=rtol, atol=atol, maxiter=maxiter)
    return solver._solve(rhs, x0, follow)


def _set_norm(ksp: Any, norm: float) -> None:
    ksp.setResidualNorm(math.inf if math.isnan(norm) else norm)  # PETSc refuses a NaN


def _matching_reason(result: Result, atol: float) -> int:
    if result.reason in _MATCHES:
        return _MATCHES[result.reason]
    if result.converged:
        return _CODES.CONVERGED_ATOL if result.residual_norm <= atol else _CODES.CONVERGED_RTOL
    return _CODES.DIVERGED_BREAKDOWN
