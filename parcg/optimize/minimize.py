"""`minimize`: nonlinear CG and quasi-Newton methods."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parcg.arrays import Vector, as_array
from parcg.errors import InputError, real_number, whole_number
from parcg.optimize.directions import Directions, dfp, lbfgs, nonlinear_cg
from parcg.optimize.line_search import LINE_SEARCHES, Line
from parcg.optimize.objective import Objective, Point
from parcg.parallel.communicator import Communicator
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI
from parcg.reason import Reason
from parcg.solver.keywords import iteration_limit
from parcg.solver.result import NotConverged
from parcg.solver.threads import one_blas_thread

_MAX_STALLED_STEPS = 200  # if neither f nor ‖∇f‖ decreases for this long, only rounding error is left
_SIGNIFICANT_DECREASE = 1e-14  # a smaller relative decrease of f may be rounding error


class _Method(NamedTuple):
    directions: Callable[..., Directions]
    c2: float
    """The constant of the curvature condition: the fraction of the slope that a line search may leave."""
    scaled: bool
    """Whether a step of 1 is a good first guess, for every direction but the first."""


_METHODS = {
    "cg": _Method(nonlinear_cg, 0.2, False),
    "polak-ribiere": _Method(nonlinear_cg, 0.2, False),
    "fletcher-reeves": _Method(partial(nonlinear_cg, fletcher_reeves=True), 0.2, False),
    "lbfgs": _Method(lbfgs, 0.9, True),
    "dfp": _Method(dfp, 0.1, True),
}


@dataclass(frozen=True, eq=False, repr=False)
class Minimum:
    """The outcome of `minimize`, or its state in a callback. All but `x` is the same on every rank.

    Attributes
    ----------
    x : ndarray
        This rank's entries. After a failure, those of the lowest point seen.
    fun, gradient_norm : float
        f(x) and ‖∇f(x)‖₂.
    reason : Reason or None
        Why it stopped. None in a callback.
    iterations, evaluations : int
        The steps taken, and the calls of the function.
    history : ndarray
        f at the start and after each iteration.

    Examples
    --------
    >>> import parcg
    >>> minimum = parcg.minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0])
    >>> minimum.converged, round(minimum.fun, 6)
    (True, 0.0)
    """

    x: Vector
    fun: float
    gradient_norm: float
    reason: Reason | None
    iterations: int
    evaluations: int
    history: Vector

    @property
    def converged(self) -> bool:
        """Whether the gradient at x met the tolerance."""
        return self.reason is Reason.CONVERGED

    def __repr__(self) -> str:
        advice = f". {self.reason.advice}" if self.reason and not self.converged else ""
        return (
            f"{self.reason or 'running'} after {self.iterations} iterations and {self.evaluations} "
            f"evaluations: f = {self.fun:.12g}, gradient norm {self.gradient_norm:.3e}{advice}"
        )


def minimize(
    fun: Callable[[Vector], tuple[float, ArrayLike]],
    x0: ArrayLike,
    *,
    method: str = "cg",
    line_search: str = "wolfe",
    preconditioner: Callable[[Vector], ArrayLike] | None = None,
    hessp: Callable[[Vector, Vector], ArrayLike] | None = None,
    memory: int | None = 10,
    restart: int | None = None,
    rtol: float = 1e-8,
    atol: float = 0.0,
    maxiter: int | None = None,
    callback: Callable[[Minimum], object] | None = None,
    check: bool = True,
    comm: MPI.Intracomm | None = None,
) -> Minimum:
    """Minimise a smooth real function of a distributed vector.

    Converged means ‖∇f(x)‖₂ ≤ max(rtol·‖∇f(x0)‖₂, atol).

    Parameters
    ----------
    fun : callable
        From this rank's entries of x to its term of f, and its entries of ∇f. The ranks' terms add up to f.
    x0 : array_like
        This rank's entries of the initial guess.
    method : str
        Nonlinear CG: "cg" (the same as "polak-ribiere") or "fletcher-reeves". Quasi-Newton: "lbfgs" or "dfp".
    line_search : str
        "wolfe" (strong Wolfe), "secant" or "newton". The last two fall back on the first where f is not
        convex.
    preconditioner : callable, optional
        Applies a definite approximation of the inverse Hessian to a gradient.
    hessp : callable, optional
        `hessp(x, d)` is the Hessian at x times d. The line search "newton" needs it.
    memory : int or None
        The pairs of vectors that "lbfgs" and "dfp" keep, or None for all.
    restart : int, optional
        Restart every so many iterations.
    rtol, atol : float
        The relative and the absolute tolerance on the gradient.
    maxiter : int, optional
        The iteration limit. The default is ten times the number of unknowns, and at least 10,000.
    callback : callable, optional
        Called after each iteration with the `Minimum` so far.
    check : bool
        If False, a result that has not converged is returned instead of raised.
    comm : MPI.Intracomm, optional
        The default is COMM_WORLD.

    Returns
    -------
    Minimum
        With `x`, `fun`, `gradient_norm`, `converged`, `reason`, `iterations`, `evaluations` and `history`.

    Raises
    ------
    InputError
        If an argument is invalid, or `fun` returns something other than a real value and a gradient.
    NotConverged
        If the tolerance is not met, unless `check` is False.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> def f(x):
    ...     return np.sum(np.exp(x) - 2 * x), np.exp(x) - 2
    >>> minimum = parcg.minimize(f, np.zeros(3), method="lbfgs")
    >>> bool(np.allclose(minimum.x, np.log(2)))
    True
    """
    mpi = Communicator.of(comm)
    with mpi.together():
        x = np.ravel(as_array(x0, "x0"))
        for name, value, known in (("method", method, _METHODS), ("line_search", line_search, LINE_SEARCHES)):
            if not isinstance(value, str) or value not in known:
                raise InputError(f"the {name} {value!r} is unknown: choose from {', '.join(known)}")
        if x.dtype.kind == "c":
            raise InputError("x0 must be real")
        if not all(map(callable, [fun, *(f for f in (preconditioner, hessp, callback) if f is not None)])):
            raise InputError("fun, preconditioner, hessp and callback must be functions")
        if line_search == "newton" and hessp is None:
            raise InputError('line_search="newton" needs hessp(x, d)')
        rtol, atol = real_number(rtol, "rtol"), real_number(atol, "atol")
        memory = None if memory is None else whole_number(memory, "memory", 1)
        restart = None if restart is None else whole_number(restart, "restart", 1)
        maxiter = None if maxiter is None else whole_number(maxiter, "maxiter")
    mpi.require_same(method=method, line_search=line_search, memory=memory, restart=restart)
    mpi.require_same(rtol=rtol, atol=atol, maxiter=maxiter, check=bool(check))
    layout = Layout(len(x), comm=comm)
    maxiter = iteration_limit(maxiter, layout.size)
    objective = Objective(fun, hessp, preconditioner, layout)

    def outcome(point: Point, reason: Reason | None) -> Minimum:
        counts = len(history) - 1, objective.evaluations
        return Minimum(point.x.copy(), point.f, point.g_norm, reason, *counts, np.array(history))

    with one_blas_thread(), mpi.lockstep():
        point = objective.at(layout.checked_vector(x, "x0", finite=True))
        history = [point.f]
        tolerance = max(rtol * point.g_norm, atol)
        points = _descend(objective, point, _METHODS[method], LINE_SEARCHES[line_search], memory, restart)
        reason = Reason.CONVERGED if math.isfinite(point.f) else Reason.NOT_FINITE
        while reason is Reason.CONVERGED and point.g_norm > tolerance:
            if len(history) > maxiter:
                reason = Reason.MAX_ITERATIONS
                break
            following = next(points, None)
            if following is None:
                reason = Reason.NOT_FINITE if objective.met_nan else Reason.LINE_SEARCH
                break
            point = following
            history.append(point.f)
            if callback is not None:
                with mpi.users_code():
                    callback(outcome(point, None))
            mpi.sums()  # raises the callback's error on all ranks
    result = outcome(point if reason.converged else objective.lowest or point, reason)
    if check and not result.converged:
        raise NotConverged(result)
    return result


def _descend(
    f: Objective, point: Point, method: _Method, search: Any, memory: int | None, restart: int | None
) -> Iterator[Point]:
    """Yield each new point, until a line search fails straight after a restart, or progress stalls."""
    directions = None
    steps = 0  # since the last restart
    last_change = 0.0  # of f, as estimated from the slopes, times two
    least_norm = point.g_norm
    stalled_steps = 0
    while stalled_steps < _MAX_STALLED_STEPS:
        d = None
        if directions is not None and steps != restart:
            with suppress(StopIteration):
                d = directions.send(point)
        if d is None:
            directions = method.directions(f, point, memory)
            steps = 0
            d = next(directions)
        (slope,) = f.dots((point.g, d))
        trial = None
        f.met_nan = False
        if slope < 0:
            if method.scaled and steps:
                alpha = 1.0
            elif last_change:
                alpha = last_change / slope  # expect the same decrease as in the last step
            else:
                alpha = 1 / f.norm(d)
            trial = search(Line(f, point, d, slope), alpha, method.c2)
        if trial is None:
            if not steps:
                return
            directions = None
            continue
        has_decreased = trial.point.f < point.f - _SIGNIFICANT_DECREASE * abs(point.f)
        stalled_steps = 0 if has_decreased or trial.point.g_norm < least_norm else stalled_steps + 1
        last_change = trial.alpha * (slope + trial.slope)
        point = trial.point
        steps += 1
        least_norm = min(least_norm, point.g_norm)
        yield point
