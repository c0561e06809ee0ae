"""`Solver` and `solve`."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from parcg.arrays import EPSILON, Vector
from parcg.errors import InputError, real_number, whole_number
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.partition import PARTITIONS
from parcg.matrix.share import Share
from parcg.methods import METHODS
from parcg.methods.reproducible import ReproducibleSystem
from parcg.methods.system import System
from parcg.parallel.files import checked_path
from parcg.preconditioners import choice
from parcg.preconditioners.base import Problem
from parcg.reason import Reason
from parcg.solver.checkpoint import Checkpoint
from parcg.solver.checks import require_suitable
from parcg.solver.criteria import ErrorTest, LeastSquaresTest, ResidualTest, checked_norm
from parcg.solver.driver import Run
from parcg.solver.nullspace import NullSpace
from parcg.solver.options import checked_options
from parcg.solver.result import NotConverged, Result
from parcg.solver.state import State
from parcg.solver.threads import one_blas_thread
from parcg.solver.working import Working


class Solver:
    """A method and a preconditioner, set up once for many right-hand sides. `solve` has the keywords."""

    def __init__(
        self,
        A: LinearMap,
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
        if not isinstance(A, LinearMap):
            raise InputError(f"A must be a parcg.Matrix or a parcg.Operator, not {type(A).__name__}")
        self._A, self._team = A, A.rows._team
        with self._team.together():
            if not isinstance(method, str) or method not in METHODS:
                raise InputError(f"the method {method!r} is unknown: choose from {', '.join(METHODS)}")
            if callback is not None and not callable(callback):
                raise InputError(f"callback must be a function, not {callback!r}")
            if partition not in (None, *PARTITIONS):
                raise InputError(
                    f"partition must be None or one of {', '.join(PARTITIONS)}, not {partition!r}"
                )
            name = choice.name_of(preconditioner)
            self._interval = real_number(checkpoint_interval, "checkpoint_interval")
            self._rtol, self._atol = real_number(rtol, "rtol"), real_number(atol, "atol")
            self._error_rtol = None if error_rtol is None else real_number(error_rtol, "error_rtol")
            self._maxiter = (
                max(10_000, 10 * A.shape[1]) if maxiter is None else whole_number(maxiter, "maxiter")
            )
        self._team.require_same(
            method=method,
            preconditioner=name,
            rtol=self._rtol,
            atol=self._atol,
            error_rtol=self._error_rtol,
            maxiter=self._maxiter,
            check=bool(check),
            partition=partition,
            reproducible=bool(reproducible),
            nullspace=nullspace is not None,
            checkpoint=checkpoint is not None,
        )
        self._name, self._method = method, METHODS[method]
        self._options = checked_options(method, method_options, A.columns)
        if error_rtol is not None and (not self._method.estimates_error or self._options.get("smoothed")):
            raise InputError('error_rtol needs the iterates and coefficients of plain CG: use method="cg"')
        if nullspace is not None and self._method.problem is Problem.LEAST_SQUARES:
            raise InputError("cgls finds a least-squares solution by itself, and takes no nullspace")
        if reproducible and not self._method.can_be_reproducible:
            raise InputError(f"{method} cannot be reproducible: some of its sums depend on the split")
        if reproducible and partition in ("metis", "boxes"):
            raise InputError(
                f'partition="{partition}" depends on the rank count, so it cannot be reproducible'
            )
        self._path = None if checkpoint is None else checked_path(checkpoint, self._team)
        started = perf_counter()
        self._working = working = Working(A, partition, bool(reproducible))
        self._system_type, self._variant = ReproducibleSystem if reproducible else System, ""
        if partition or reproducible:
            self._variant = f", {partition}, {bool(reproducible)}"
        if "directions" in self._options:
            self._options["directions"] = [working.inward(v) for v in self._options["directions"]]
        self._preconditioner, self._callback = (
            working.preconditioner(preconditioner),
            working.callback(callback),
        )
        self._given_nullspace = working.vectors(nullspace, "nullspace")
        runs_users_code = callback is not None or name == "function" or not isinstance(A._action, Share)
        self._sealed = not self._team.any(runs_users_code or checkpoint is not None)
        self._check, self._checkpoint_is_spent = check, False
        self.refresh()
        self._setup_seconds = perf_counter() - started

    def refresh(self) -> None:
        """Set the preconditioner up again, after `A.update`."""
        started, problem = perf_counter(), self._method.problem
        require_suitable(self._A._action, self._name)
        A, previous = self._working.follow(), getattr(self, "_inverse", None)
        self._recipe = choice.resolve(self._preconditioner, A, problem)
        with one_blas_thread():
            self._inverse = choice.build(self._recipe, A, problem, previous)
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
        A, team = self._A._action, self._team
        if A.dtype != self._built_type:
            self.refresh()
        started, reductions_before = perf_counter(), team.reduction_seconds
        require_suitable(A, self._name)
        halo_before = self._working.follow().halo_seconds
        b = A.rows._vector(b, "b", finite=True)
        if team.any(x0 is not None):
            x0 = A.columns._vector(np.zeros(A.columns._count) if x0 is None else x0, "x0", finite=True)
        with one_blas_thread():
            run, reason = self._run(b, x0)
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
            method=self._name,
            preconditioner=choice.name_of(self._recipe),
            shift=self._shift,
            hierarchy=self.hierarchy,
            _own_timings=timings,
            _coefficients=run.coefficients,
        )
        if self._check and not result.converged:
            raise NotConverged(result)
        return result

    def _run(self, b: Vector, x0: Vector | None) -> tuple[Run, Reason]:
        working, A, checkpoint, saved = self._working, self._working._action, None, None
        if self._path is not None:
            options = {name: value for name, value in self._options.items() if name != "directions"}
            steps = f"{self._name} {options}, {choice.name_of(self._recipe)}, {self._error_rtol is None}"
            checkpoint = Checkpoint(self._path, self._interval, self._A, working, b, steps + self._variant)
            saved = None if self._checkpoint_is_spent else checkpoint.load()
        b, x0 = working.inward(b), None if x0 is None else working.inward(x0)
        parts = A, b, x0, self._nullspace, *self._options.get("directions", ()), saved and saved.vectors["x"]
        dtype = np.result_type(*(part.dtype for part in parts if part is not None))  # type: ignore[union-attr]
        if self._memory["of"] is not A:  # the matrix has been updated
            self._memory = {"of": A}
        b = self._right_hand_side(b.astype(dtype, copy=False))
        system = self._system_type(A, self._inverse, b, self._memory, self._sealed)
        if self._method.balanced:
            system.balance()
        method = partial(self._method.steps, **self._options)
        run = Run(
            system, method, self._test(system), self._maxiter, self._callback, self._nullspace, checkpoint
        )
        with checkpoint.listening() if checkpoint else nullcontext():
            run.start(None if x0 is None else x0.astype(dtype, copy=False), saved)
            del saved, parts
            reason = run.finish()
        self._checkpoint_is_spent = reason.converged  # the next right-hand side may overwrite it
        return run, reason

    def _right_hand_side(self, b: Vector) -> Vector:
        if self._nullspace is not None:
            norm = checked_norm(self._working.rows.norm(b))
            self._nullspace.project(b := b.copy())
            if self._working.rows.norm(b) <= 4 * EPSILON * norm:  # only rounding is left
                b.fill(0.0)
        return b

    def _test(self, system: System) -> ResidualTest:
        if self._error_rtol is not None:
            return ErrorTest(system, self._error_rtol)
        least_squares = self._method.problem is Problem.LEAST_SQUARES
        return (LeastSquaresTest if least_squares else ResidualTest)(system, self._rtol, self._atol)


def solve(
    A: LinearMap,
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

    Converged means ‖b − Ax‖₂ ≤ max(rtol·‖b‖₂, atol), recomputed for the x returned. Anything else
    raises `NotConverged`, or with `check=False` is returned.

    `preconditioner` is a name, an object from `parcg.preconditioners`, a function r → z, or None.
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
