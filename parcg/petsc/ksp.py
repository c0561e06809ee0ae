"""parcg as one of PETSc's Krylov solvers."""

import math
import sys
from dataclasses import dataclass, field

import numpy as np
from numpy.ctypeslib import as_ctypes_type

from parcg.parallel.communicator import Communicator
from parcg.petsc import mat_solve
from parcg.petsc.attempt import Attempt, Ending, set_norm
from parcg.petsc.convert import communicator_of
from parcg.petsc.geometry import listen
from parcg.petsc.leaving import alive
from parcg.petsc.library import PETSc, call, require_double_precision
from parcg.petsc.prepared import Choices, Prepared, is_plain
from parcg.petsc.stand_in import StandIn, reuses
from parcg.petsc.stopping import Stopping
from parcg.petsc.verdict import CODES

_NORMS = PETSc.KSP.NormType
_NORM_PRIORITIES = {_NORMS.UNPRECONDITIONED: 4, _NORMS.NATURAL: 1, _NORMS.NONE: 1}

_reported: set[tuple[object, ...]] = set()
"""The kinds of failure that this process has printed. Some programs make a new KSP for each solve."""


@dataclass
class _Data:
    """Stored on the PETSc object, since that makes a new Python context at each `setFromOptions`."""

    choices: Choices = field(default_factory=Choices)
    has_monitor_option: bool = False
    has_rtol_option: bool = False
    uses_least_norm: bool = False
    last_untested: int = -1
    prepared: dict[bool, Prepared] = field(default_factory=dict)
    """By whether the solve is transposed."""
    is_set_up: bool = False
    summary: str = ""


class KSP:
    """parcg as a PETSc Krylov solver: `-ksp_type python -ksp_python_type parcg.petsc.KSP`.

    It takes the options `-parcg_method`, `-parcg_preconditioner` and `-parcg_recycle` under the KSP's prefix,
    and sets the KSP's own PC aside. If that PC is a direct solver and rtol is PETSc's default, it solves as
    far as rounding allows. The fields are the index sets of a field split, or else those of a nest.
    It has the test of `parcg.solve`, unless the KSP has a custom convergence test or the norm type none.
    Its methods are for PETSc to call: your program calls those of petsc4py's KSP, as before.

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
        integer = as_ctypes_type(PETSc.IntType)
        for norm, priority in _NORM_PRIORITIES.items():
            for side in PETSc.PC.Side.LEFT, PETSc.PC.Side.RIGHT:
                call("KSPSetSupportedNorm", ksp.handle, norm, side, integer(priority))
        _listen_to_hypre(ksp)
        mat_solve.install(ksp, _solve_columns)
        data = ksp.getAttr("parcg")
        if data and data.is_set_up:  # PETSc will not call setUp again
            self.setUp(ksp)

    def destroy(self, ksp: PETSc.KSP) -> None:
        """Restore the user's PC. PETSc also calls this when the KSP's type changes."""
        alive.pop(ksp.handle, None)
        mat_solve.remove(ksp)
        self._restore_pc(ksp)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        """Read `-parcg_method`, `-parcg_preconditioner` and `-parcg_recycle`."""
        if self._read_options(ksp).is_set_up:
            self._set_pc_aside(ksp).pass_options_on(ksp)
        elif PETSc.Options(ksp.getOptionsPrefix()).getString("pc_type", "") == "hypre":
            ksp.getPC().setType("hypre")  # PETSc would do so only after this call
            _listen_to_hypre(ksp)

    def _read_options(self, ksp: PETSc.KSP) -> _Data:
        options = PETSc.Options(ksp.getOptionsPrefix())
        data = ksp.getAttr("parcg") or _Data()
        method, preconditioner, recycle, uses_initial_residual = data.choices
        data.choices = Choices(
            options.getString("parcg_method") if options.hasName("parcg_method") else method,
            options.getString("parcg_preconditioner", preconditioner),
            (options.getString("parcg_recycle") or "") if options.hasName("parcg_recycle") else recycle,
            options.getBool("ksp_converged_use_initial_residual_norm", uses_initial_residual),
        )
        data.has_monitor_option |= any(name.startswith("ksp_monitor") for name in options.getAll())
        data.has_rtol_option |= options.hasName("ksp_rtol")
        data.uses_least_norm = options.getBool(
            "ksp_converged_use_min_initial_residual_norm", data.uses_least_norm
        )
        data.last_untested = options.getInt("ksp_check_norm_iteration", data.last_untested)
        ksp.setAttr("parcg", data)
        return data

    def setUp(self, ksp: PETSc.KSP) -> None:
        """Set the KSP's PC aside, so that PETSc does not set it up. parcg sets up at the first solve.

        Raises
        ------
        InputError
            If PETSc was not built for double precision.
        """
        require_double_precision()
        if ksp.getAttr("parcg") is None:
            self._read_options(ksp)
        self._set_pc_aside(ksp).stop_skipping_options(ksp)
        ksp.getAttr("parcg").is_set_up = True

    def reset(self, ksp: PETSc.KSP) -> None:
        """Free the copy of the matrix, and the preconditioner."""
        self._restore_pc(ksp)
        data = ksp.getAttr("parcg")
        if data:
            data.prepared = {}
            data.is_set_up = False

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        """Add parcg's summary of the last solve to `-ksp_view`."""
        data = ksp.getAttr("parcg")
        if data and viewer.getType() == "ascii":
            for line in data.summary.splitlines():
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

    def _set_pc_aside(self, ksp: PETSc.KSP) -> StandIn:
        if self._stand_in is None or not self._stand_in.is_in_place(ksp):
            self._restore_pc(ksp)
            self._stand_in = StandIn(ksp)
        self._stand_in.synchronize()
        return self._stand_in

    def _restore_pc(self, ksp: PETSc.KSP) -> None:
        stand_in, self._stand_in = self._stand_in, None
        if stand_in is not None:
            stand_in.leave(ksp)

    def _solve_together(self, ksp: PETSc.KSP, B: PETSc.Mat, X: PETSc.Mat) -> bool:
        """Solve in blocks. False if the columns must go one by one, as with a monitor or after a failure."""
        self.setUp(ksp)
        assert self._stand_in is not None
        data, users_pc, (Amat, Pmat) = ksp.getAttr("parcg"), self._stand_in.users_pc, ksp.getOperators()
        stopping = Stopping.of(ksp, users_pc, data.has_rtol_option, data.last_untested + 1)
        b, x = B.getDenseArray(readonly=True), X.getDenseArray()
        is_watched = data.has_monitor_option or ksp.getMonitor() or stopping.test != "default"
        is_special = is_watched or stopping.min_iterations or data.uses_least_norm or not is_plain(Amat, Pmat)
        if Communicator.of(communicator_of(Amat)).any(
            is_special or not np.isfinite([b.sum(), x.sum()]).all()
        ):
            return False
        prepared = data.prepared.setdefault(False, Prepared(False))
        with prepared.amat.holding(Amat):
            if not prepared.update(data.choices, users_pc, reuses(ksp.getPC()), is_out_of_date=False):
                return False
        result = prepared.solve_unwatched(b, x if ksp.getInitialGuessNonzero() else None, stopping)
        if result.converged:
            x[:] = result.x.reshape(x.shape)
            ksp.setIterationNumber(max(column.iterations for column in result.columns))
            set_norm(ksp, result.residual_norm)
            ksp.setConvergedReason(CODES.CONVERGED_RTOL)
            data.summary = "\n".join(
                [f"{result.method}, preconditioner {result.preconditioner}", *result.notes]
            )
        return result.converged

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        self.setUp(ksp)
        assert self._stand_in is not None
        data = ksp.getAttr("parcg")
        by_adjoint = transposed and is_plain(*ksp.getOperators())
        copies_transpose = transposed and not by_adjoint
        prepared = data.prepared.setdefault(copies_transpose, Prepared(copies_transpose))
        users_pc = self._stand_in.users_pc
        stopping = Stopping.of(ksp, users_pc, data.has_rtol_option, data.last_untested + 1)
        is_richardson = data.choices.method.lower().startswith("richardson")

        def attempt(is_second: bool) -> Ending | None:
            if not prepared.update(data.choices, users_pc, reuses(ksp.getPC()), is_out_of_date=is_second):
                set_norm(ksp, math.inf)
                return Ending(CODES.DIVERGED_NANORINF, "not started, since an operator is not finite")
            run = Attempt(ksp, prepared, stopping, b, x, is_second, by_adjoint).run
            return run(data.has_monitor_option, is_richardson, data.uses_least_norm)

        ksp.setIterationNumber(0)
        with prepared.holding(*ksp.getOperators(), x, b):
            ending = attempt(is_second=False) or attempt(is_second=True)
        ending = ending or Ending(CODES.DIVERGED_BREAKDOWN, "the Mat's products and entries disagree")
        data.summary = ending.summary
        ksp.setConvergedReason(ending.code)
        if ending.code < 0 or ending.is_short_of_target:
            _report_once(ksp, ending)


def _solve_columns(ksp: PETSc.KSP, B: PETSc.Mat, X: PETSc.Mat) -> None:
    """`KSPMatSolve`: in blocks if it can be, and otherwise as PETSc does it."""
    transposed = mat_solve.is_transposed(ksp, B)
    if not transposed and ksp.getPythonContext()._solve_together(ksp, B, X):  # noqa: SLF001
        return
    for k in range(B.getSize()[1]):
        (ksp.solveTranspose if transposed else ksp.solve)(
            B.getDenseColumnVec(k, "r"), X.getDenseColumnVec(k, "rw")
        )
        B.restoreDenseColumnVec(k, "r")
        X.restoreDenseColumnVec(k, "rw")


def _listen_to_hypre(ksp: PETSc.KSP) -> None:
    if (pc := ksp.getPC()).getType() == "hypre":
        listen(pc)


def _report_once(ksp: PETSc.KSP, ending: Ending) -> None:
    """Many programs never look at the reason. An inner solve may fail by design, thousands of times."""
    kind = ksp.getOptionsPrefix(), ending.code, ending.reason or ending.summary
    if kind in _reported or ksp.getComm().getRank() != 0:
        return
    _reported.add(kind)
    what = "failed" if ending.code < 0 else "met rtol, but not the accuracy of a direct solver,"
    why = "; ".join(ending.summary.splitlines()[:2])
    message = f"parcg: the solve {what} after {ksp.getIterationNumber()} iterations: {why}"
    print(f"{message} (repeats are not reported)", file=sys.stderr, flush=True)
