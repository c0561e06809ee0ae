"""`Solver` and `solve`."""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from parcg import signals
from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import LinearMap, ParOperator
from parcg.matrix.matrix import Matrix
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.serial import MatrixLike, as_linear_map, has_entries
from parcg.methods.reproducible import ReproducibleSystem
from parcg.methods.system import Step, System
from parcg.parallel.files import checked_path
from parcg.preconditioners import choice
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.function import Functions
from parcg.preconditioners.jacobi import Diagonal, column_squares
from parcg.reason import Reason
from parcg.solver.checkpoint import Checkpoint, Saved, discard
from parcg.solver.checks import advice_on_halo, require_suitable
from parcg.solver.coefficients import Estimates
from parcg.solver.criteria import ErrorTest, ResidualTest
from parcg.solver.driver import Driver
from parcg.solver.keywords import (
    Keywords,
    checked_keywords,
    iteration_limit,
    require_compatible,
    takes_keywords,
)
from parcg.solver.least_squares import LeastSquaresTest, RowScaled
from parcg.solver.nullspace import NullSpace
from parcg.solver.options import checked_options
from parcg.solver.plan import Plan
from parcg.solver.recycling import Recycled
from parcg.solver.renumbering import Renumbering
from parcg.solver.result import NotConverged, Result, of_columns
from parcg.solver.scaling import SLACK, Scaling, backward_error
from parcg.solver.threads import one_blas_thread

if TYPE_CHECKING:
    from typing_extensions import Unpack

_WITH_RECYCLING = 4  # whoever recycles has many short solves to come, which are taken as so many whole ones


class Solver:
    """A method and a preconditioner, set up once for many right-hand sides.

    It takes all the keywords of `solve`, which describes them: see `help(parcg.solve)`.

    Parameters
    ----------
    A : Matrix, Operator, sparse matrix, array_like or LinearOperator
        As for `solve`.

    Raises
    ------
    InputError
        If a keyword is invalid, or the method or the preconditioner does not suit A.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(8)
    >>> solver = parcg.Solver(A, preconditioner="ic", rtol=1e-10)
    >>> [solver.solve(np.full(A.rows.count, load)).converged for load in (1.0, 2.0)]
    [True, True]
    """

    _plan: Plan
    _recycled: Recycled | None = None

    @takes_keywords
    def __init__(self, A: MatrixLike, **keywords: "Unpack[Keywords]") -> None:
        started = perf_counter()
        # A signal during the set-up is kept for the first solve.
        with signals.listening(keywords.get("checkpoint") is not None, hand_back=False):
            self._A = as_linear_map(A)
            self._copied_from, self._mpi = A if has_entries(A) else None, self._A.rows.mpi
            with self._mpi.lockstep():
                self._keywords = keywords = checked_keywords(self._mpi, keywords)
                path = keywords["checkpoint"]
                self._options, vectors = checked_options(
                    keywords["method"], keywords["method_options"], self._A.columns
                )
                if keywords["method"] != "auto":
                    require_compatible(keywords["method"], keywords, self._options)
                self._path = None if path is None else checked_path(path, self._mpi)
                self._checkpoint_is_spent, self._lock = False, threading.RLock()
                self._renumbering = renumbering = Renumbering(
                    self._A, keywords["partition"], keywords["reproducible"], keywords["preconditioner"]
                )
                self._vector_options = {
                    name: list(map(renumbering.inward, each)) for name, each in vectors.items()
                }
                self._given_preconditioner = renumbering.preconditioner(keywords["preconditioner"])
                self._callback = renumbering.callback(keywords["callback"])
                self._given_nullspace = renumbering.vectors(keywords["nullspace"], "nullspace")
                self._set_up(started)

    def refresh(self) -> None:
        """Set the preconditioner up again, after `A.update`. A SciPy matrix or an array is read again.

        Raises
        ------
        InputError
            If the new values do not suit the method or the preconditioner.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> A = parcg.gallery.poisson2d(8)
        >>> solver = parcg.Solver(A)
        >>> A.update(2 * A.to_local())
        >>> solver.refresh()
        >>> solver.solve(np.ones(A.rows.count)).converged
        True
        """
        started = perf_counter()
        with self._lock, signals.listening(self._path is not None, hand_back=False), self._mpi.lockstep():
            if isinstance(self._A, Matrix) and self._copied_from is not None:
                self._A.update(self._copied_from)
            self._set_up(started)

    def _set_up(self, started: float) -> None:
        keywords, name = self._keywords, self._keywords["method"]
        if name != "auto":
            require_suitable(self._A.operator, name)
        A, is_firm = self._renumbering.current(with_modes=True), keywords["error_rtol"] is not None
        previous = self._plan if hasattr(self, "_plan") else None
        with one_blas_thread():
            self._plan = Plan(
                A, name, self._given_preconditioner, previous, is_firm or keywords["reproducible"]
            )
        require_compatible(self._plan.name, keywords, self._options)
        self._nullspace = (
            None if self._given_nullspace is None else NullSpace(self._given_nullspace, LinearMap(A))
        )
        self._built_type = A.dtype
        self._take_values(A)
        self._halo_note = advice_on_halo(A) if keywords["partition"] is None else ()
        self._setup_seconds = perf_counter() - started

    def _take_values(self, A: ParOperator) -> None:
        """Keep what depends on the values of A, and must follow them even without a `refresh`."""
        problem = self._plan.method.problem
        self._values_of, self._memory = A, dict[Any, Any]()
        if problem is ProblemKind.LEAST_SQUARES:  # old vectors would spoil the solution of least norm
            self._recycled = None
        if self._recycled is not None:
            self._recycled.follow_update(A)
        self._row_scaling = Scaling.of_rows(A, problem is ProblemKind.DEFINITE)
        has_columns = problem is ProblemKind.LEAST_SQUARES and isinstance(A, ParMatrix)
        self._column_scaling = Scaling(column_squares(A), A.columns) if has_columns else None

    @property
    def hierarchy(self) -> str | None:
        """With AMG, a table of the levels: rows, entries and active ranks, and the operator complexity."""
        return self._plan.preconditioner.table

    def solve(
        self,
        b: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        maxiter: int | None = None,
    ) -> Result:
        """Solve Ax = b with the preconditioner that is set up.

        Parameters
        ----------
        b : array_like
            This rank's entries of the right-hand side, or an array with a column for each of several.
        x0 : array_like, optional
            This rank's entries of the initial guess, for all columns or for each. The default is zero.
        rtol, atol : float, optional
            The tolerances, for this solve only. The defaults are the solver's.
        maxiter : int, optional
            The iteration limit, likewise.

        Returns
        -------
        Result
            This rank's entries of x, and how the solve went.

        Raises
        ------
        InputError
            If a vector has the wrong length or is not finite, or a tolerance is invalid.
        NotConverged
            If the tolerance is not met, unless the solver has `check=False`.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> A = parcg.gallery.poisson2d(8)
        >>> solver, b = parcg.Solver(A), np.ones(A.rows.count)
        >>> rough = solver.solve(b, rtol=1e-2)
        >>> solver.solve(b, x0=rough.x).relative_residual <= 1e-8
        True
        """
        given = {"rtol": rtol, "atol": atol, "maxiter": maxiter}
        given = {name: value for name, value in given.items() if value is not None}
        with self._lock, signals.listening(self._path is not None), self._mpi.lockstep():
            has_own, has_start, has_callback = self._mpi.sums(
                bool(given), x0 is not None, self._callback is not None
            )
            keywords = checked_keywords(self._mpi, {**self._keywords, **given}) if has_own else self._keywords
            if has_start and x0 is None:
                x0 = np.zeros(self._A.columns.count)
            try:
                with one_blas_thread():
                    result = self._solve_all(b, x0, keywords, bool(has_callback))
            finally:
                self._mpi.signal(0.0)
            if any(column.reason is Reason.INTERRUPTED for column in result.columns):
                signals.pending.clear()
        if keywords["check"] and not result.converged:
            raise NotConverged(result)
        return result

    def _solve_all(self, b: Any, x0: Any, keywords: Keywords, has_callback: bool) -> Result:
        b = self._A.rows.checked_vector(b, "b", finite=True, columns=True)
        x0 = None if x0 is None else self._A.columns.checked_vector(x0, "x0", finite=True, columns=True)
        if x0 is not None and x0.shape[1:] not in ((), b.shape[1:]):
            raise InputError(f"x0 has {x0.shape[1]} columns, and b has {math.prod(b.shape[1:])}")
        if b.ndim == 1:
            result = self._solve(b, x0, keywords, has_callback, self._path)
        else:
            result = self._solve_columns(b, x0, keywords, has_callback)
        self._checkpoint_is_spent = result.converged  # the next right-hand side may overwrite it
        return result

    def _solve_columns(self, b: Vector, x0: Vector | None, keywords: Keywords, has_callback: bool) -> Result:
        results, is_stopped, x = list[Result](), False, np.empty(0)
        paths = [self._path and f"{self._path}.{k}" for k in range(b.shape[1])]
        if self._path is not None and self._checkpoint_is_spent:
            discard(paths, self._mpi)  # a column that is not reached would leave the last solve's file
        for k, path in enumerate(paths):
            column, start = b[:, k].copy(), x0 if x0 is None or x0.ndim == 1 else x0[:, k].copy()
            if is_stopped:
                result = self._solve(column, start, {**keywords, "maxiter": 0}, has_callback, None)
                result = result if result.converged else replace(result, reason=Reason.INTERRUPTED)
            else:
                result = self._solve(column, start, keywords, has_callback, path, b.shape[1] - k)
                is_stopped = result.reason is Reason.INTERRUPTED
            with self._mpi.together():
                x = x if k else np.empty((len(result.x), b.shape[1]), result.x.dtype, order="F")
                x[:, k] = result.x
            results.append(replace(result, x=x[:, k]))
        return of_columns(results, x)

    def _solve(
        self,
        b: Vector,
        x0: Vector | None,
        keywords: Keywords,
        has_callback: bool,
        path: str | None,
        columns_left: int = 0,
    ) -> Result:
        mpi, renumbering = self._mpi, self._renumbering
        if self._A.dtype != self._built_type:
            self._set_up(perf_counter())
        started, reductions_before = perf_counter(), mpi.reduction_seconds
        plan = self._plan
        if (A := renumbering.current()) is not self._values_of:
            plan.follow(self._A.operator)
            self._take_values(A)
        plan.before_solve(_WITH_RECYCLING if keywords["recycle"] else columns_left)
        halo_before = A.halo_seconds
        x0 = None if x0 is None else renumbering.inward(x0)
        checkpoint = None if path is None else self._checkpoint(path, b)
        saved = None if checkpoint is None or self._checkpoint_is_spent else checkpoint.load()
        vectors = [v for each in self._vector_options.values() for v in each]
        parts: list[Any] = [A, b, x0, saved and saved.x, self._nullspace, *vectors]
        dtype = np.result_type(*(part.dtype for part in parts if part is not None))
        b = renumbering.inward(b).astype(dtype, copy=False)
        if self._nullspace is not None:
            b = self._nullspace.in_range(b)
        runs_users_code = (
            has_callback or isinstance(self._plan.choice, Functions) or not isinstance(A, ParMatrix)
        )
        system = self._system(
            A, self._plan.preconditioner, b, sealed=not runs_users_code and checkpoint is None
        )
        driver = self._driver(system, self._row_scaling, self._column_scaling, keywords)
        driver.checkpoint = checkpoint
        driver.changes = self._changes if plan.may_change else None
        guess = start = self._start(driver, x0, saved)
        if self._plan.method.problem is ProblemKind.LEAST_SQUARES and not start.history:
            start = self._start_with_even_rows(system, start, keywords)
        reason = driver.run(start)

        x, test = driver.x.values, driver.test
        plan.after_solve(driver.history)
        if self._recycled is not None and reason.converged and saved is None and test.b_norm:
            self._recycled.add(system, x0, guess.x, x, driver.iterations > 0)
        error = backward_error(A, x, b, driver.r) if isinstance(A, ParMatrix) else math.nan
        halo = A.halo_seconds - halo_before
        timings = {
            "setup": self._setup_seconds,
            "solve": perf_counter() - started,
            "product": max(system.product_seconds - halo, 0.0),
            "halo": halo,
            "preconditioner": system.preconditioner_seconds,
            "reductions": mpi.reduction_seconds - reductions_before,
        }
        error, *slowest = mpi.max_array(np.array([error, *timings.values()])).tolist()
        return Result(
            x=renumbering.outward(x),
            reason=reason,
            iterations=driver.iterations,
            residual_norm=test.norm,
            relative_residual=test.norm / test.b_norm if test.b_norm else 0.0,
            scaled_residual=None if self._row_scaling is None else test.scaled_residual,
            backward_error=error if isinstance(A, ParMatrix) else None,
            history=np.array(driver.history),
            timings=dict(zip(timings, slowest, strict=True)),
            method=plan.name,
            preconditioner=self._plan.preconditioner_name
            + ", then diagonal scaling" * driver.has_fallen_back,
            shift=plan.shift,
            hierarchy=self.hierarchy,
            notes=(*plan.notes, *plan.preconditioner.notes, *self._halo_note, *plan.suspects(reason)),
            attainable_tolerance=test.attainable(driver.measure),
            rank_timings=timings,
            coefficients=driver.estimates.longest,
        )

    def _start(self, driver: Driver, x0: Vector | None, saved: Saved | None) -> Saved:
        """Where the driver is to begin. Its test learns of x0, even if the solve resumes elsewhere."""
        system, most, r0 = driver.system, self._keywords["recycle"], driver.system.b
        is_relative = self._keywords["relative_to"] == "start"
        if x0 is not None and (most or is_relative):
            system.residual(x0 := x0.astype(system.dtype, copy=False), r0 := np.empty_like(r0))
            if is_relative:
                driver.test.relate_to(x0, r0)
        if saved is not None or not most or not driver.test.b_norm:
            return saved or Saved(x0)
        if self._recycled is None or self._recycled.dtype != system.dtype:
            self._recycled = Recycled(most, system)
        if self._plan.method.problem is not ProblemKind.DEFINITE:
            self._recycled.minimise_residual(system)
        return Saved(self._recycled.guess(system, x0, r0))

    def _checkpoint(self, path: str, b: Vector) -> Checkpoint:
        # What a checkpoint must match for the recurrence to go on. Saved files hold this text.
        keywords, name = self._keywords, self._plan.preconditioner_name
        steps = f"{self._plan.name} {self._options}, {name}, {keywords['error_rtol'] is None}"
        if keywords["partition"] or keywords["reproducible"]:
            steps += f", {keywords['partition']}, {keywords['reproducible']}"
        return Checkpoint(path, keywords["checkpoint_interval"], self._A, self._renumbering, b, steps)

    def _system(self, A: ParOperator, preconditioner: Preconditioner, b: Vector, sealed: bool) -> System:
        kind = ReproducibleSystem if self._keywords["reproducible"] else System
        system = kind(A, preconditioner, b, self._memory, sealed)
        self._fit_to_method(system)
        return system

    def _fit_to_method(self, system: System) -> None:
        method, rows = self._plan.method, self._row_scaling
        if method.balanced:
            system.balance()
        if method.weighs_rows and rows is not None and rows.is_uneven:
            system.row_weights = rows.weights()

    def _changes(self, driver: Driver, iterations: float, stop: Reason | None) -> bool:
        """Give the driver what the plan moves on to, if it does."""
        if not self._plan.changes(iterations, stop):
            return False
        driver.method = self._steps()
        driver.system.use(self._plan.preconditioner)
        self._fit_to_method(driver.system)
        return True

    def _steps(self) -> Callable[..., Iterator[Step]]:
        return partial(self._plan.method.steps, **self._options, **self._vector_options)

    def _driver(
        self, system: System, rows: Scaling | None, columns: Scaling | None, keywords: Keywords
    ) -> Driver:
        A, problem, estimates = system.A, self._plan.method.problem, Estimates()
        test: ResidualTest
        if keywords["error_rtol"] is not None:
            test = ErrorTest(system, rows, keywords["error_rtol"], estimates)
        elif problem is ProblemKind.LEAST_SQUARES:
            test = LeastSquaresTest(system, rows, columns, keywords["rtol"], keywords["atol"])
        else:
            test = ResidualTest(system, rows, keywords["rtol"], keywords["atol"])
        limit = iteration_limit(keywords["maxiter"], A.columns.size)
        driver = Driver(system, self._steps(), test, estimates, limit, self._callback, self._nullspace)
        if self._plan.choice is None and rows is not None and problem is not ProblemKind.LEAST_SQUARES:
            driver.fallback = partial(choice.diagonal_scaling, A, rows.sizes, problem)
            driver.maxiter_is_firm = keywords["maxiter"] is not None
        return driver

    def _start_with_even_rows(self, system: System, start: Saved, keywords: Keywords) -> Saved:
        """AᴴA squares the spread of the rows. If there may be an exact solution, seek it with them scaled."""
        A, rows = system.A, self._row_scaling
        if A.rows.size > A.columns.size or rows is None or not rows.is_uneven:
            return start
        if not 0 < rows.norm(system.b) < math.inf:
            return start
        # Normalised so that the history starts at ‖b‖.
        weights = system.norm(system.b) / rows.norm(system.b) / abs(rows.sizes)
        squares = column_squares(A, weights) if isinstance(A, ParMatrix) else None
        preconditioner = Diagonal(
            squares if A.rows.size == A.columns.size and self._plan.choice is not None else None
        )
        even = self._system(RowScaled(A, weights), preconditioner, system.b * weights, sealed=False)
        keywords = keywords.copy()
        keywords["rtol"] /= SLACK  # so that x passes with the rows as they were, too
        driver = self._driver(even, None, None if squares is None else Scaling(squares, A.columns), keywords)
        driver.run(start)
        system.residual(driver.x.values, driver.r)
        return Saved(driver.x.values, [*driver.history[:-1], system.norm(driver.r)])


@takes_keywords
def solve(A: MatrixLike, b: ArrayLike, x0: ArrayLike | None = None, **keywords: "Unpack[Keywords]") -> Result:
    """Solve Ax = b by a preconditioned iterative method. Every rank calls this, with its own entries.

    Converged means ‖b − Ax‖₂ ≤ max(rtol·‖b‖₂, atol), recomputed for the x returned, and that a like test
    with A's rows scaled passes too.

    Parameters
    ----------
    A : Matrix, Operator, sparse matrix, array_like or LinearOperator
        The last three make a serial problem, which each rank that calls this solves by itself.
    b : array_like
        This rank's entries of the right-hand side, or an array with a column for each of several. Each column
        meets the tolerance by itself, and has its own result in `Result.columns`.
    x0 : array_like, optional
        This rank's entries of the initial guess, for all columns or for each. The default is zero.
    method : str
        For any matrix:

        - "auto": "cg" if it is symmetric, and then "minres" if it proves indefinite; "gmres" if it is
          unsymmetric; "cgls" if it is rectangular.

        For a symmetric or Hermitian definite matrix:

        - "cg": conjugate gradients, the default.
        - "single-reduction-cg": CG with one reduction an iteration.
        - "pipelined-cg": CG that overlaps its reduction with other work.
        - "flexible-cg": CG for a preconditioner that varies.
        - "steepest-descent": steps along the preconditioned residual.
        - "conjugate-directions": conjugates given directions, and then the residuals.

        For a symmetric or Hermitian indefinite matrix:

        - "minres": minimises the residual, and is the usual choice.
        - "symmlq": Paige and Saunders' other Lanczos method.
        - "hyperbolic-cg": CG with a double step where the curvature vanishes.

        For other matrices:

        - "gmres": restarted, flexible GMRES, the usual choice for an unsymmetric matrix.
        - "bicg": biconjugate gradients, for a square matrix.
        - "cgls": CG on the normal equations, for least squares with any shape.
        - "richardson": the stationary iteration x += ωM⁻¹r.
    preconditioner : str, object, callable or None
        A name:

        - "auto": the default, which suits the method and the matrix, and moves on to a stronger choice if
          the first converges badly. The result says what was chosen and why.
        - "none": no preconditioner, the same as None.
        - "jacobi": the diagonal.
        - "equilibration": a positive diagonal scaling that allows zeros on A's diagonal.
        - "block-jacobi": an exact solve with each rank's diagonal block.
        - "ic": incomplete Cholesky of that block.
        - "ilu": incomplete LU of that block.
        - "chebyshev": a polynomial in A.
        - "amg": smoothed-aggregation algebraic multigrid.
        - "direct": an exact sparse factorisation on rank 0.

        Or an object from `parcg.preconditioners`, to give options. Or your own M⁻¹: a function r → z, an
        `Operator`, a `LinearOperator`, a matrix, or a hierarchy from PyAMG.
    rtol, atol : float
        The relative and the absolute tolerance on the residual.
    maxiter : int, optional
        The iteration limit. The default is ten times the number of unknowns, and at least 10,000.
    callback : callable, optional
        Called after each iteration with a state that has `iteration`, `residual_norm` and `x`.
    check : bool
        If False, a result that has not converged is returned instead of raised.
    method_options : dict, optional
        The method's own: `smoothed` and `recompute` for "cg", `restart` for "gmres", `damping` for
        "richardson", and `directions` and `keep` for "conjugate-directions".
    error_rtol : float, optional
        Stop on CG's estimate of the relative A-norm error, instead of on `rtol` and `atol`.
    partition : str, optional
        "rcm", "metis", "geometric" from `A.coordinates`, or for a gallery matrix "boxes". The solve then runs
        on a reordered copy with smaller halos, and vectors keep your numbering.
    reproducible : bool
        If True, x and the history have the same bits at every rank count and row distribution.
    nullspace : str or array_like, optional
        The null space of a singular A: "constant", a vector, a list of vectors, or an array's columns. b is
        projected onto the range of A, and x is the least-squares solution of least norm.
    checkpoint : str or path-like, optional
        A file that is saved from time to time, at the end, and on SIGTERM or SIGUSR1, which also stop the
        solve. If the file exists, the solve resumes from it. Column k of several has ".k" added to the name.
    checkpoint_interval : float
        The seconds between saves.
    relative_to : str
        What `rtol` multiplies: "b" for ‖b‖, or "start" for ‖b − Ax0‖, which suits time steps. The latter asks
        for no less than rounding allows.
    recycle : int
        Keep at most so many vectors from earlier solves and columns, and start from their best combination.
        16 suits time steps.

    Returns
    -------
    Result
        This rank's entries of x, and how the solve went.

    Raises
    ------
    InputError
        If an argument is invalid, or the method or the preconditioner does not suit A.
    NotConverged
        If the tolerance is not met, unless `check` is False.

    See Also
    --------
    Solver : Sets up once for many right-hand sides.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(8)
    >>> ones = np.ones(A.columns.count)
    >>> result = parcg.solve(A, A @ ones, preconditioner="jacobi", rtol=1e-10)
    >>> result.converged, A.columns.norm(result.x - ones) < 1e-8
    (True, True)
    """
    with signals.listening(keywords.get("checkpoint") is not None):
        return Solver(A, **keywords).solve(b, x0)
