"""parcg as one of PETSc's Krylov solvers."""

import math
import sys
from dataclasses import dataclass, field

from numpy.ctypeslib import as_ctypes_type

from parcg.advice import as_options
from parcg.parallel.bases import project_out
from parcg.petsc.leaving import alive
from parcg.petsc.library import PETSc, call, require_double_precision
from parcg.petsc.prepared import Choices, Prepared
from parcg.petsc.stand_in import StandIn, reuses
from parcg.petsc.verdict import CODES, Judge
from parcg.solver.state import State

_NORMS, _SIDES = PETSc.KSP.NormType, PETSc.PC.Side
_OPTIONS = {name: f"-parcg_{name}" for name in ("method", "preconditioner", "recycle")}
_OPTIONS |= {"rtol": "-ksp_rtol", "maxiter": "-ksp_max_it", "nullspace": "the Mat its null space"}


@dataclass
class _Kept:
    """What stays with the PETSc object, which makes a new context at each `setFromOptions`."""

    choices: Choices = field(default_factory=Choices)
    has_monitors: bool = False
    prepared: dict[bool, Prepared] = field(default_factory=dict)
    """For the solve, and for the transposed one."""
    is_set_up: bool = False
    summary: str = ""


class _Stop(Exception):
    """Ends a solve from its callback, with the KSP's reason and a summary."""


class KSP:
    """parcg as a PETSc Krylov solver: `-ksp_type python -ksp_python_type parcg.petsc.KSP`.

    It takes the options `-parcg_method`, `-parcg_preconditioner` and `-parcg_recycle` under the KSP's prefix,
    and keeps the KSP's own PC aside. It tests the true residual, unless the norm type is none. Its methods
    are for PETSc to call: your program calls those of petsc4py's KSP, as before.

    Examples
    --------
    >>> import parcg
    >>> mat = parcg.gallery.poisson2d(4).to_petsc()
    >>> from petsc4py import PETSc
    >>> ksp = PETSc.KSP().create(mat.getComm())
    >>> ksp.setType("python")
    >>> ksp.setPythonType("parcg.petsc.KSP")
    >>> ksp.setOperators(mat)
    >>> x, b = mat.createVecs()
    >>> b.set(1.0)
    >>> ksp.solve(b, x)
    >>> ksp.getConvergedReason() > 0
    True
    """

    _stand_in: StandIn | None = None

    def create(self, ksp: PETSc.KSP) -> None:
        """Accept every norm type. The default becomes the true residual's, which monitors then name."""
        alive[ksp.handle] = "KSP"
        for norm, priority in (_NORMS.UNPRECONDITIONED, 4), (_NORMS.NATURAL, 1), (_NORMS.NONE, 1):
            for side in _SIDES.LEFT, _SIDES.RIGHT:
                call("KSPSetSupportedNorm", ksp.handle, norm, side, as_ctypes_type(PETSc.IntType)(priority))
        if (kept := ksp.getAttr("parcg")) and kept.is_set_up:  # PETSc will not call setUp again
            self.setUp(ksp)

    def destroy(self, ksp: PETSc.KSP) -> None:
        """Give the user's PC back. PETSc also calls this when the KSP's type changes."""
        alive.pop(ksp.handle, None)
        self._give_back(ksp)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        """Read `-parcg_method`, `-parcg_preconditioner` and `-parcg_recycle`."""
        options, kept = PETSc.Options(ksp.getOptionsPrefix()), ksp.getAttr("parcg") or _Kept()
        method, preconditioner, recycle, uses_initial_residual = kept.choices
        kept.choices = Choices(
            options.getString("parcg_method") if options.hasName("parcg_method") else method,
            options.getString("parcg_preconditioner", preconditioner),
            (options.getString("parcg_recycle") or "") if options.hasName("parcg_recycle") else recycle,
            options.getBool("ksp_converged_use_initial_residual_norm", uses_initial_residual),
        )
        kept.has_monitors |= any(name.startswith("ksp_monitor") for name in options.getAll())
        ksp.setAttr("parcg", kept)
        if kept.is_set_up:
            self.setUp(ksp)

    def setUp(self, ksp: PETSc.KSP) -> None:
        """Spare PETSc the set-up of a PC that would not be used. parcg's waits for the first solve.

        Raises
        ------
        InputError
            If PETSc was not built for double precision.
        """
        require_double_precision()
        if ksp.getAttr("parcg") is None:
            self.setFromOptions(ksp)
        if self._stand_in is None or not self._stand_in.is_in_place(ksp):
            self._give_back(ksp)
            self._stand_in = StandIn(ksp)
        self._stand_in.synchronize()
        ksp.getAttr("parcg").is_set_up = True

    def reset(self, ksp: PETSc.KSP) -> None:
        """Free the copy of the matrix, and the preconditioner."""
        self._give_back(ksp)
        if kept := ksp.getAttr("parcg"):
            kept.prepared, kept.is_set_up = {}, False

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        """Add parcg's account of the last solve to `-ksp_view`."""
        if (kept := ksp.getAttr("parcg")) and viewer.getType() == "ascii":
            for line in kept.summary.splitlines():
                viewer.printfASCII(f"  {line}\n")

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve Ax = b, and set the KSP's converged reason.

        Raises
        ------
        InputError
            If an option is invalid, or does not suit the matrix.
        """
        self._solve(ksp, b, x, False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve Aᵀx = b, and set the KSP's converged reason.

        Raises
        ------
        InputError
            If an option is invalid, or does not suit the matrix.
        """
        self._solve(ksp, b, x, True)

    def _give_back(self, ksp: PETSc.KSP) -> None:
        stand_in, self._stand_in = self._stand_in, None
        if stand_in is not None:
            stand_in.leave(ksp)

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        self.setUp(ksp)
        kept = ksp.getAttr("parcg")
        prepared = kept.prepared.setdefault(transposed, Prepared(transposed))
        ksp.setIterationNumber(0)
        with prepared.holding(*ksp.getOperators()):
            outcome = _attempt(ksp, kept, prepared, b, x, False) or _attempt(ksp, kept, prepared, b, x, True)
        code, kept.summary = outcome or (CODES.DIVERGED_BREAKDOWN, "the Mat's products and entries disagree")
        ksp.setConvergedReason(code)
        if code < 0 and ksp.getComm().getRank() == 0:  # many programs never look at the reason
            count, why = ksp.getIterationNumber(), "; ".join(kept.summary.splitlines()[:2])
            print(
                f"parcg: the solve failed after {count} iterations: {why}",
                file=sys.stderr,
                flush=True,
            )


def _attempt(
    ksp: PETSc.KSP, kept: _Kept, prepared: Prepared, b: PETSc.Vec, x: PETSc.Vec, again: bool
) -> tuple[int, str] | None:
    """The reason and a summary, or None if the copy of the matrix proves to have fallen behind."""
    if not prepared.catch_up(kept.choices, reuses(ksp.getPC()), is_behind=again):
        _set_norm(ksp, math.inf)
        return CODES.DIVERGED_NANORINF, "not started, since an operator is not finite"
    A, (rtol, atol, divtol, maxiter), done = prepared.A, ksp.getTolerances(), ksp.getIterationNumber()
    rhs = b.getArray(readonly=True).copy()
    x0 = x.getArray(readonly=True).copy() if again or ksp.getInitialGuessNonzero() else None
    has_no_norm, mpi = ksp.getNormType() == _NORMS.NONE, A.rows.mpi
    judge = Judge(A, rhs, rhs if x0 is None else rhs - A @ x0, rtol, atol, divtol, has_no_norm)
    is_richardson = kept.choices.method.lower().startswith("richardson")
    is_watched = mpi.any(kept.has_monitors or ksp.getMonitor())

    def report(iteration: int, norm: float) -> None:
        ksp.setIterationNumber(iteration)
        _set_norm(ksp, norm)
        ksp.logConvergenceHistory(norm)
        ksp.monitor(iteration, norm)

    def monitor(state: State) -> None:
        norm, stop = state.residual_norm, None
        if is_richardson and judge.is_beyond_divtol(norm, lambda: state.x):
            # The Krylov methods recover from spikes of any height.
            stop = (CODES.DIVERGED_DTOL, "stopped, since the residual grew beyond divtol")
        elif (
            norm > judge.tolerance >= ksp.getResidualNorm() and not has_no_norm and judge.is_at_noise(state.x)
        ):
            # The true residual has failed where the recursive one passed, and restarts will not help.
            stop = (CODES.CONVERGED_RTOL, "converged as far as the inexact products allow")
        if is_watched or stop:  # only if a monitor might read x is that kept up to date
            x.array[:] = state.x
        report(done + state.iteration, norm)
        if stop:
            raise _Stop(*stop)

    if not again:
        with mpi.users_code():
            report(0, judge.first_norm)
    if mpi.any(not math.isfinite(judge.first_norm)):
        return CODES.DIVERGED_NANORINF, "not started, since b or the initial guess is not finite"
    prepared.callbacks.append(monitor)
    if has_no_norm:
        rtol = atol = 0.0
    try:
        result = prepared.solver.solve(rhs, x0, rtol=rtol, atol=atol, maxiter=maxiter - done)
    except _Stop as stop:
        return stop.args[0], stop.args[1]
    project_out(prepared.one_sided, answer := result.x.copy(), A.columns)
    x.array[:] = answer
    ksp.setIterationNumber(done + result.iterations)
    _set_norm(ksp, result.residual_norm)
    code = judge.code(result)
    if code > 0 and not has_no_norm and not judge.holds_for(prepared.amat, result, answer):
        return None
    name = result.preconditioner + ("" if prepared.P is A else " of the second operator")
    advice = result.reason.advice if result.converged or code < 0 else "The KSP counts this as converged."
    lines = f"{result.method}, preconditioner {name}", f"{result.reason}. {advice}", *result.notes
    return code, as_options("\n".join([*lines, result.hierarchy or ""]), _OPTIONS)


def _set_norm(ksp: PETSc.KSP, norm: float) -> None:
    ksp.setResidualNorm(math.inf if math.isnan(norm) else norm)  # PETSc refuses a NaN
