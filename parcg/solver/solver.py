"""`Solver` and `solve`."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from parcg.errors import InputError, real_number, whole_number
from parcg.matrix.linear_map import LinearMap
from parcg.methods import METHODS
from parcg.methods.system import System
from parcg.preconditioners import choice
from parcg.solver.checks import require_suitable
from parcg.solver.driver import Rules, Run, State
from parcg.solver.result import NotConverged, Result
from parcg.solver.threads import one_blas_thread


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
    ) -> None:
        if not isinstance(A, LinearMap):
            raise InputError(f"A must be a parcg.Matrix or a parcg.Operator, not {type(A).__name__}")
        self._A, self._team = A, A.rows._team
        with self._team.together():
            if not isinstance(method, str) or method not in METHODS:
                raise InputError(f"the method {method!r} is unknown: choose from {', '.join(METHODS)}")
            if callback is not None and not callable(callback):
                raise InputError(f"callback must be a function, not {callback!r}")
            name = choice.name_of(preconditioner)
            rtol, atol = real_number(rtol, "rtol"), real_number(atol, "atol")
            maxiter = max(10_000, 10 * A.shape[1]) if maxiter is None else whole_number(maxiter, "maxiter")
        self._team.require_same(
            method=method, preconditioner=name, rtol=rtol, atol=atol, maxiter=maxiter, check=bool(check)
        )
        self._method, self._preconditioner, self._check = method, preconditioner, check
        self._rules = Rules(rtol, atol, maxiter, callback)
        self.refresh()

    def refresh(self) -> None:
        """Set the preconditioner up again, after `A.update`."""
        started, A = perf_counter(), self._A._action
        require_suitable(A, self._method)
        self._recipe = choice.resolve(self._preconditioner, A)
        with one_blas_thread():
            self._inverse = choice.build(self._recipe, A)
        self._built_type, self._shift = A.dtype, self._team.max(self._inverse.shift)
        self._setup_seconds = perf_counter() - started

    def solve(self, b: Any, x0: Any = None) -> Result:
        """Solve Ax = b from x0, by default from zero."""
        A, team = self._A._action, self._team
        if A.dtype != self._built_type:
            self.refresh()
        started, halo_before, reductions_before = perf_counter(), A.halo_seconds, team.reduction_seconds
        require_suitable(A, self._method)
        b = A.rows._vector(b, "b", finite=True)
        if team.any(x0 is not None):
            x0 = A.columns._vector(np.zeros(A.columns._count) if x0 is None else x0, "x0", finite=True)
        dtype = np.result_type(A.dtype, b, b if x0 is None else x0)
        system = System(A, self._inverse, dtype)
        with one_blas_thread():
            run = Run(system, METHODS[self._method], self._rules, b.astype(dtype, copy=False), x0)
            reason = run.finish()
        halo = A.halo_seconds - halo_before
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
            x=run.x.values,
            reason=reason,
            iterations=run.iterations,
            residual_norm=run.norm,
            relative_residual=run.norm / run.b_norm if run.b_norm else 0.0,
            history=np.array(run.history),
            timings=dict(zip(timings, slowest, strict=True)),
            method=self._method,
            preconditioner=choice.name_of(self._recipe),
            shift=self._shift,
        )
        if self._check and not result.converged:
            raise NotConverged(result)
        return result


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
) -> Result:
    """Solve Ax = b. Every rank calls this, with its own entries of `b` and of the start `x0`.

    Converged means ‖b − Ax‖₂ ≤ max(rtol·‖b‖₂, atol), recomputed for the x returned. Anything else
    raises `NotConverged`, or with `check=False` is returned.

    `preconditioner` is a name, an object from `parcg.preconditioners`, a function r → z, or None.
    `maxiter` defaults to ten times the number of unknowns, and at least 10,000. `callback(state)` runs
    after each iteration, with `state.iteration`, `state.residual_norm` and `state.x`.
    """
    keywords = {name: value for name, value in locals().items() if name not in ("A", "b", "x0")}
    return Solver(A, **keywords).solve(b, x0)
