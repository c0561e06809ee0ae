"""`Solver`: a set-up, and the solves that use it."""

import math
import threading
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from parcg import signals
from parcg.arrays import Vector
from parcg.auto.policy import Policy
from parcg.auto.selection import Request
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.matrix import Matrix
from parcg.matrix.operator import Operator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.serial import MatrixLike, as_linear_map, has_entries
from parcg.matrix.structure import advice_on_halo
from parcg.methods.requirements import refuse_local_numbers, require_suitable
from parcg.parallel.files import checked_path
from parcg.reason import PAUSES, Reason
from parcg.solver.checkpoint import Checkpoint, discard
from parcg.solver.keywords import Keywords, checked_keywords, require_compatible, takes_keywords
from parcg.solver.operators import as_operator, preconditioned
from parcg.solver.options import checked_options, method_with
from parcg.solver.problem import FromMatrix, Problem
from parcg.solver.recycling import Recycled
from parcg.solver.renumbering import Renumbering
from parcg.solver.result import NotConverged, Result, of_columns
from parcg.solver.stages import run_stages
from parcg.solver.task import Task
from parcg.solver.threads import one_blas_thread

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator
    from typing_extensions import Unpack

_RECYCLED_SOLVES = 4  # that are assumed to follow, if the user recycles
_STALE = "the preconditioner is from the matrix's earlier values, which may be the cause: try refresh()"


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

    min_iterations = 0
    """Internal. PETSc's min_it."""
    _problem: Problem | None = None
    _policy: Policy
    _recycled: Recycled | None = None

    @takes_keywords
    def __init__(self, A: MatrixLike, **keywords: "Unpack[Keywords]") -> None:
        started = perf_counter()
        # A signal during the set-up is kept for the first solve.
        with signals.listening(keywords.get("checkpoint") is not None, hand_back=False):
            self._A = as_linear_map(A)
            self._copied_from = A if has_entries(A) else None
            self._mpi, self._lock = self._A.rows.mpi, threading.RLock()
            with self._mpi.lockstep():
                self._take_keywords(checked_keywords(self._mpi, keywords))
                refuse_local_numbers(self._A.operator, has_method="method" in keywords)
                self._set_up(started)

    def _take_keywords(self, keywords: Keywords) -> None:
        method, given, path = keywords["method"], keywords["preconditioner"], keywords["checkpoint"]
        method = method_with(keywords["method_options"]) if method == "auto" else method
        self._keywords = keywords
        self._options, vectors = checked_options(method, keywords["method_options"], self._A.columns)
        if keywords["backward_rtol"] and not isinstance(self._A, Matrix):
            raise InputError("backward_rtol needs the entries of a Matrix")
        self._path = None if path is None else checked_path(path, self._mpi)
        self._checkpoint_is_spent = False
        self._renumbering = Renumbering(self._A, keywords["partition"], keywords["reproducible"], given)
        self._vectors = {name: list(map(self._renumbering.inward, each)) for name, each in vectors.items()}
        self._callback = self._renumbering.callback(keywords["callback"])
        self._nullspace = self._renumbering.vectors(keywords["nullspace"], "nullspace")
        self._from = given if isinstance(given, FromMatrix) else None
        self._request = Request(
            method,
            self._from.preconditioner if self._from else self._renumbering.preconditioner(given),
            may_change_method=method == "auto"
            and keywords["error_rtol"] is None
            and not keywords["reproducible"],
            require_compatible=partial(require_compatible, keywords, self._options),
        )

    def refresh(self) -> None:
        """Set the preconditioner up again, after `A.update`. A SciPy matrix or an array is read again.

        If it raises an error, the solver stays as it was.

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
            self._mpi.sums()
            before = self._A.operator
            try:
                if isinstance(self._A, Matrix) and self._copied_from is not None:
                    self._A.update(self._copied_from)
                self._set_up(started)
            except BaseException:
                if self._copied_from is not None:
                    self._A.operator = before
                raise

    def _set_up(self, started: float) -> None:
        """Nothing of the solver changes until all that can fail has succeeded."""
        if self._request.method != "auto":  # in the user's numbering, which its message quotes
            require_suitable(self._A.operator, self._request.method)
        A = self._renumbering.current(with_modes=True)
        with one_blas_thread():
            policy = Policy(self._request, A, self._source_of_m(A), self._policy if self._problem else None)
        self._adopt(Problem(self._A, self._renumbering, self._nullspace), policy)
        self._built_type = A.dtype
        self._halo_notes = advice_on_halo(A) if self._keywords["partition"] is None else []
        for text in self._halo_notes:
            policy.selection.log(text)
        self._setup_seconds = perf_counter() - started

    def _follow_update(self) -> None:
        """Take the matrix's new values, and keep the preconditioner."""
        if self._A.dtype != self._built_type:
            self._set_up(perf_counter())
            return
        problem = Problem(self._A, self._renumbering, self._nullspace)
        self._policy.follow(self._A.operator, problem.A, self._source_of_m(problem.A))
        self._adopt(problem, self._policy)

    def _source_of_m(self, A: ParOperator) -> ParOperator:
        return self._from.matrix.operator if self._from else A

    def _adopt(self, problem: Problem, policy: Policy) -> None:
        self._problem, self._policy = problem, policy
        if policy.stage.kind is ProblemKind.LEAST_SQUARES:  # recycling would lose the minimum-norm solution
            self._recycled = None
        if self._recycled is not None:
            self._recycled.follow_update()

    @property
    def hierarchy(self) -> str | None:
        """With AMG, a table of the levels: rows, entries and active ranks, and the operator complexity."""
        return self._policy.stage.M.table

    def aspreconditioner(self) -> "LinearOperator | Operator":
        """One application of the preconditioner, as for `M=` in SciPy's `cg`, `gmres` and `lobpcg`.

        It is always the solver's present one, so it follows `refresh`. "auto" can move on to a stronger one
        only in the solver's own solves, so name the one that you want, such as "amg".

        Returns
        -------
        LinearOperator or Operator
            M⁻¹: SciPy's `LinearOperator` on one rank, and an `Operator` on several. It has an adjoint
            unless the method is "gmres" or "richardson".

        Examples
        --------
        >>> import numpy as np, scipy.sparse as sp, scipy.sparse.linalg as sla, parcg
        >>> A = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(1000, 1000))
        >>> M = parcg.Solver(A, preconditioner="amg").aspreconditioner()
        >>> x, info = sla.cg(A, np.ones(1000), M=M, maxiter=30)
        >>> info
        0
        """
        layout = self._A.columns

        def apply(r: ArrayLike, adjoint: bool = False) -> Vector:
            with self._lock, self._mpi.lockstep():
                assert self._problem is not None
                r = self._renumbering.inward(layout.checked_vector(r, "r"))
                return self._renumbering.outward(
                    preconditioned(self._problem, self._policy.stage, r, adjoint)
                )

        return as_operator(apply, partial(apply, adjoint=True), layout, layout, self._A.dtype)

    def asinverse(self) -> "LinearOperator | Operator":
        """One solve, as for `OPinv=` in SciPy's `eigsh`.

        A product with it is `solve(b).x`, so it has the solver's tolerance, and may raise `NotConverged`.

        Returns
        -------
        LinearOperator or Operator
            A⁻¹: SciPy's `LinearOperator` on one rank, and an `Operator` on several. It has an adjoint if
            the method is one for symmetric or Hermitian matrices.

        Examples
        --------
        >>> import scipy.sparse as sp, scipy.sparse.linalg as sla, parcg
        >>> A = sp.diags([1.0, 2.0, 4.0, 8.0])
        >>> values, _ = sla.eigsh(A, k=2, sigma=0, OPinv=parcg.Solver(A).asinverse())
        >>> sorted(values.round(6).tolist())
        [1.0, 2.0]
        """

        def apply(b: ArrayLike) -> Vector:
            return self.solve(b).x

        def adjoint(b: ArrayLike) -> Vector:
            if not self._policy.stage.kind.is_hermitian:
                raise InputError("the inverse has an adjoint only under a method for Hermitian matrices")
            return apply(b)

        return as_operator(apply, adjoint, self._A.columns, self._A.rows, self._A.dtype)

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
            assert self._problem is not None
            has_own, has_start, has_callback, is_behind = self._mpi.sums(
                bool(given), x0 is not None, self._callback is not None, self._problem.is_behind(self._A)
            )
            keywords = checked_keywords(self._mpi, {**self._keywords, **given}) if has_own else self._keywords
            if has_start and x0 is None:
                x0 = np.zeros(self._A.columns.count)
            try:
                with one_blas_thread():
                    if is_behind:
                        self._follow_update()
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
        # If there is nothing to resume, the next right-hand side may overwrite it.
        self._checkpoint_is_spent = not any(column.reason in PAUSES for column in result.columns)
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
        assert self._problem is not None
        mpi, renumbering, problem, policy = self._mpi, self._renumbering, self._problem, self._policy
        A, most_recycled = problem.A, keywords["recycle"]
        started, reductions_before, halo_before = perf_counter(), mpi.seconds[0], A.halo_seconds
        started -= policy.set_up_seconds
        policy.before_solve(_RECYCLED_SOLVES if most_recycled else columns_left)
        checkpoint = None if path is None else self._checkpoint(path, b)
        saved = None if checkpoint is None or self._checkpoint_is_spent else checkpoint.load()
        vectors = [v for each in self._vectors.values() for v in each]
        parts: list[Any] = [A, b, x0, saved and saved.x, problem.nullspace, *vectors]
        dtype = np.result_type(*(part.dtype for part in parts if part is not None))
        b = renumbering.inward(b).astype(dtype, copy=False)
        if most_recycled and (self._recycled is None or self._recycled.dtype != dtype):
            self._recycled = Recycled(most_recycled, A.columns, dtype)
        has_entries = isinstance(A, ParMatrix) and isinstance(self._source_of_m(A), ParMatrix)
        runs_users_code = has_callback or policy.stage.M.runs_users_code or not has_entries
        task = Task(
            problem,
            b if problem.nullspace is None else problem.nullspace.in_range(b),
            None if x0 is None else renumbering.inward(x0).astype(dtype, copy=False),
            keywords,
            self._options | self._vectors,
            self._callback,
            checkpoint,
            self._from and self._from.wrap,
            runs_only_kernels=not runs_users_code and checkpoint is None,
            min_iterations=self.min_iterations,
        )
        reason, last = run_stages(task, policy, saved, self._recycled)

        stage, test, trial = last.stage, last.test, last.trial
        error = trial.local_backward_error() if isinstance(A, ParMatrix) else math.nan
        halo = A.halo_seconds - halo_before
        timings = {
            "setup": self._setup_seconds + policy.set_up_seconds,
            "solve": perf_counter() - policy.set_up_seconds - started,
            "product": task.product_seconds,
            "halo": halo,
            "preconditioner": task.preconditioner_seconds,
            "reductions": mpi.seconds[0] - reductions_before,
        }
        error, shift, *slowest = mpi.maxima(error, stage.M.shift, *timings.values())
        notes = [*policy.selection.notes, *stage.M.notes, *self._halo_notes]
        if policy.is_stale and not reason.converged and reason is not Reason.INTERRUPTED:
            notes.append(_STALE)
            policy.selection.log(_STALE)
        return Result(
            x=renumbering.outward(last.x.values),
            reason=reason,
            iterations=task.iterations,
            residual_norm=trial.norm,
            relative_residual=trial.relative,
            scaled_residual=trial.scaled_relative
            if isinstance(A, ParMatrix) or A.diagonal is not None
            else None,
            backward_error=error if isinstance(A, ParMatrix) else None,
            history=np.array(task.history),
            timings=dict(zip(timings, slowest, strict=True)),
            method=stage.method,
            preconditioner=stage.name,
            shift=shift,
            hierarchy=stage.M.table,
            levels=stage.M.levels,
            notes=tuple(notes),
            attainable_tolerance=test.attainable(trial) if reason is Reason.STAGNATED else None,
            rank_timings=timings,
            coefficients=task.estimates.longest,
        )

    def _checkpoint(self, path: str, b: Vector) -> Checkpoint:
        # What a checkpoint must match for the recurrence to go on. Saved files hold this text.
        keywords, stage = self._keywords, self._policy.stage
        steps = f"{stage.method} {self._options}, {stage.name}, {keywords['error_rtol'] is None}"
        if keywords["partition"] or keywords["reproducible"]:
            steps += f", {keywords['partition']}, {keywords['reproducible']}"
        return Checkpoint(path, keywords["checkpoint_interval"], self._A, self._renumbering, b, steps)
