"""`Solver` and `solve`."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from parcg.arrays import EPSILON, Vector
from parcg.matrix.matrix import Matrix
from parcg.matrix.serial import as_linear_map, has_entries
from parcg.matrix.share import Share
from parcg.methods import METHODS
from parcg.methods.reproducible import ReproducibleSystem
from parcg.methods.system import System
from parcg.parallel.files import checked_path
from parcg.preconditioners import choice
from parcg.preconditioners.base import Inverse, Problem
from parcg.preconditioners.function import Functions
from parcg.reason import Reason
from parcg.solver.checkpoint import Checkpoint
from parcg.solver.checks import require_suitable
from parcg.solver.criteria import ErrorTest, LeastSquaresTest, ResidualTest, checked_norm
from parcg.solver.driver import Run
from parcg.solver.nullspace import NullSpace
from parcg.solver.options import checked_options
from parcg.solver.result import NotConverged, Result
from parcg.solver.settings import Settings
from parcg.solver.state import State
from parcg.solver.threads import one_blas_thread
from parcg.solver.working import Working


class Solver:
    """A method and a preconditioner, set up once for many right-hand sides. `solve` has the keywords."""

    def __init__(
        self,
        A: Any,
        *,
        method: str = "cg",
        preconditioner: Any = "auto",
        rtol: float = 1e-8,
        atol: float = 0.0,
        maxiter: int | None = None,
        callback: Callable[[State], Any] | None = None,
        check: bool = True,
        method_options: Mapping[str, Any] | None = None,
        error_rtol: float | None = None,
        partition: str | None = None,
        reproducible: bool = False,
        nullspace: Any = None,
        checkpoint: Any = None,
        checkpoint_interval: float = 600.0,
    ) -> None:
        keywords, started = dict(locals()), perf_counter()
        self._A = as_linear_map(A)
        self._copied_from, self._team = A if has_entries(A) else None, self._A.rows._team
        self._settings = settings = Settings.agreed(self._team, self._A.shape[1], keywords)
        self._method = METHODS[method]
        self._options = checked_options(method, method_options, self._A.columns)
        settings.require_compatible(self._options)
        self._path = None if checkpoint is None else checked_path(checkpoint, self._team)
        self._interval, self._checkpoint_is_spent = float(checkpoint_interval), False
        self._working = working = Working(self._A, partition, settings.reproducible)
        if "directions" in self._options:
            self._options["directions"] = [working.inward(v) for v in self._options["directions"]]
        self._preconditioner = working.preconditioner(preconditioner)
        self._callback = working.callback(callback)
        self._given_nullspace = working.vectors(nullspace, "nullspace")
        self._inverse: Inverse = Inverse()
        self._set_up(started)

    def refresh(self) -> None:
        """Set the preconditioner up again, after `A.update`. A SciPy matrix or an array is read again."""
        started = perf_counter()
        if isinstance(self._A, Matrix) and self._copied_from is not None:
            self._A.update(self._copied_from)
        self._set_up(started)

    def _set_up(self, started: float) -> None:
        require_suitable(self._A._action, self._settings.method)
        A, problem = self._working.follow(with_modes=True), self._method.problem
        self._recipe = choice.resolve(self._preconditioner, A, problem)
        with one_blas_thread():
            self._inverse = choice.build(self._recipe, A, problem, self._inverse)
        self._nullspace = (
            None if self._given_nullspace is None else NullSpace(self._given_nullspace, self._working)
        )
        self._built_type, self._shift = A.dtype, self._team.max(self._inverse.shift)
        self._memory: dict[Any, Any] = {"of": A}
        self._setup_seconds = perf_counter() - started

    @property
    def hierarchy(self) -> str | None:
        """With AMG, a table of the levels: rows, entries and active ranks, and the operator complexity."""
        return self._inverse.table

    def solve(self, b: Any, x0: Any = None) -> Result:
        """Solve Ax = b from x0, by default from zero."""
        return self._solve(b, x0, self._callback)

    def _solve(self, b: Any, x0: Any, callback: Callable[[State], Any] | None) -> Result:
        A, team = self._A._action, self._team
        if A.dtype != self._built_type:
            self._set_up(perf_counter())
        started, reductions_before = perf_counter(), team.reduction_seconds
        require_suitable(A, self._settings.method)
        halo_before = self._working.follow().halo_seconds
        b = A.rows._vector(b, "b", finite=True)
        starts, callbacks = team.sums(x0 is not None, callback is not None)
        if starts:
            x0 = A.columns._vector(np.zeros(A.columns._count) if x0 is None else x0, "x0", finite=True)
        runs_users_code = callbacks or isinstance(self._recipe, Functions) or not isinstance(A, Share)
        with one_blas_thread():
            run, reason = self._run(b, x0, callback, sealed=not runs_users_code and self._path is None)
        system = run.system
        halo = system.A.halo_seconds - halo_before
        timings = {
            "setup": self._setup_seconds,
            "solve": perf_counter() - started,
            "product": max(system.product_seconds - halo, 0.0),
            "halo": halo,
            "preconditioner": system.preconditioner_seconds,
            "reductions": team.reduction_seconds - reductions_before,
        }
        slowest = team.max_array(np.array(list(timings.values()))).tolist()
        result = Result(
            x=self._working.outward(run.x.values),
            reason=reason,
            iterations=run.iterations,
            residual_norm=run.test.norm,
            relative_residual=run.test.norm / run.test.b_norm if run.test.b_norm else 0.0,
            history=np.array(run.history),
            timings=dict(zip(timings, slowest, strict=True)),
            method=self._settings.method,
            preconditioner=choice.name_of(self._recipe),
            shift=self._shift,
            hierarchy=self.hierarchy,
            _own_timings=timings,
            _coefficients=run.coefficients,
        )
        if self._settings.check and not result.converged:
            raise NotConverged(result)
        return result

    def _run(
        self, b: Vector, x0: Vector | None, callback: Callable[[State], Any] | None, sealed: bool
    ) -> tuple[Run, Reason]:
        working, A, checkpoint, saved = self._working, self._working._action, None, None
        if self._path is not None:
            checkpoint = Checkpoint(self._path, self._interval, self._A, working, b, self._signature())
            saved = None if self._checkpoint_is_spent else checkpoint.load()
        b, x0 = working.inward(b), None if x0 is None else working.inward(x0)
        parts: list[Any] = [A, b, x0, self._nullspace, saved and saved.vectors["x"]]
        parts += self._options.get("directions", [])
        dtype = np.result_type(*(part.dtype for part in parts if part is not None))
        if self._memory["of"] is not A:  # the matrix has been updated
            self._memory = {"of": A}
        b = self._right_hand_side(b.astype(dtype, copy=False))
        kind = ReproducibleSystem if self._settings.reproducible else System
        system = kind(A, self._inverse, b, self._memory, sealed)
        if self._method.balanced:
            system.balance()
        method = partial(self._method.steps, **self._options)
        run = Run(
            system, method, self._test(system), self._settings.maxiter, callback, self._nullspace, checkpoint
        )
        with checkpoint.listening() if checkpoint else nullcontext():
            run.start(None if x0 is None else x0.astype(dtype, copy=False), saved)
            del saved, parts
            reason = run.finish()
        self._checkpoint_is_spent = reason.converged  # the next right-hand side may overwrite it
        return run, reason

    def _signature(self) -> str:
        """What a checkpoint must match for the recurrence to go on. Saved files hold this text."""
        settings, options = self._settings, {k: v for k, v in self._options.items() if k != "directions"}
        steps = f"{settings.method} {options}, {choice.name_of(self._recipe)}, {settings.error_rtol is None}"
        if settings.partition or settings.reproducible:
            steps += f", {settings.partition}, {settings.reproducible}"
        return steps

    def _right_hand_side(self, b: Vector) -> Vector:
        if self._nullspace is not None:
            norm = checked_norm(self._working.rows.norm(b))
            self._nullspace.project(b := b.copy())
            if self._working.rows.norm(b) <= 4 * EPSILON * norm:  # only rounding is left
                b.fill(0.0)
        return b

    def _test(self, system: System) -> ResidualTest:
        settings = self._settings
        if settings.error_rtol is not None:
            return ErrorTest(system, settings.error_rtol)
        least_squares = self._method.problem is Problem.LEAST_SQUARES
        return (LeastSquaresTest if least_squares else ResidualTest)(system, settings.rtol, settings.atol)


def solve(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    method: str = "cg",
    preconditioner: Any = "auto",
    rtol: float = 1e-8,
    atol: float = 0.0,
    maxiter: int | None = None,
    callback: Callable[[State], Any] | None = None,
    check: bool = True,
    method_options: Mapping[str, Any] | None = None,
    error_rtol: float | None = None,
    partition: str | None = None,
    reproducible: bool = False,
    nullspace: Any = None,
    checkpoint: Any = None,
    checkpoint_interval: float = 600.0,
) -> Result:
    """Solve Ax = b. Every rank calls this, with its own entries of `b` and of the start `x0`.

    `A` is a `Matrix` or an `Operator`. A SciPy matrix, a dense array or a `LinearOperator` makes a serial
    problem, which each rank that calls this solves by itself.

    Converged means ‖b − Ax‖₂ ≤ max(rtol·‖b‖₂, atol), recomputed for the x returned. Anything else
    raises `NotConverged`, or with `check=False` is returned.

    `preconditioner` is a name, an object from `parcg.preconditioners`, None, or your own M⁻¹: a function
    r → z, an `Operator`, a `LinearOperator`, a matrix, or a hierarchy from PyAMG.

    `maxiter` defaults to ten times the number of unknowns, and at least 10,000. `callback(state)` runs
    after each iteration, with `state.iteration`, `state.residual_norm` and `state.x`.

    `method_options` holds a method's own: {"smoothed": True} for "cg", for instance. With `error_rtol`,
    CG stops on its estimate of the relative A-norm error, and `rtol` and `atol` are not used.

    `partition` is "rcm", "metis", or for a gallery matrix "boxes": the solve then runs on a renumbered
    copy with smaller halos, and vectors keep your numbering. With `reproducible`, x and the history have
    the same bits at every rank count and row split.

    `nullspace` is "constant", a vector, a list of vectors, or an array with one a column. b is then
    projected onto the range of A, and x is the least-squares solution of least norm.

    `checkpoint` is a file that is saved every `checkpoint_interval` seconds, at the end, and on SIGTERM
    or SIGUSR1, which also stop the solve. If the file exists, the solve resumes from it.
    """
    keywords = {name: value for name, value in locals().items() if name not in ("A", "b", "x0")}
    return Solver(A, **keywords).solve(b, x0)
