"""`Solver`: a set-up, and the solves that use it."""

import threading
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from parcg import signals
from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.matrix import Matrix
from parcg.matrix.operator import Operator
from parcg.matrix.serial import MatrixLike, as_linear_map, has_entries
from parcg.methods.requirements import refuse_local_numbers
from parcg.reason import Reason
from parcg.solver.columns import solve_all
from parcg.solver.equation import Call, Equation
from parcg.solver.keywords import (
    Keywords,
    checked_keywords,
    takes_keywords,
)
from parcg.solver.operators import as_operator, preconditioned
from parcg.solver.result import NotConverged, Result
from parcg.solver.threads import one_blas_thread

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator
    from typing_extensions import Unpack


class Solver:
    """A method and a preconditioner, set up once for many right-hand sides.

    It takes all the keywords of `solve`, which describes them: see `help(parcg.solve)`.

    Parameters
    ----------
    A : Matrix, Operator, sparse matrix, array_like or LinearOperator
        As for `solve`.

    Attributes
    ----------
    equation
        Internal. The set-up.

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
    is_watched = True
    """Internal. If False, the callback is not called."""

    @takes_keywords
    def __init__(self, A: MatrixLike, **keywords: "Unpack[Keywords]") -> None:
        started = perf_counter()
        # A signal during the set-up is kept for the first solve.
        with signals.listening(keywords.get("checkpoint") is not None, hand_back=False):
            self._A = as_linear_map(A)
            self._copied_from = A if has_entries(A) else None
            self._mpi, self._lock = self._A.rows.mpi, threading.RLock()
            with self._mpi.lockstep():
                self.equation = Equation(self._A, checked_keywords(self._mpi, keywords))
                refuse_local_numbers(self._A.operator, has_method="method" in keywords)
                self.equation.set_up(started)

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
        with (
            self._lock,
            signals.listening(self.equation.path is not None, hand_back=False),
            self._mpi.lockstep(),
        ):
            self._mpi.sums()
            before = self._A.operator
            try:
                if isinstance(self._A, Matrix) and self._copied_from is not None:
                    self._A.update(self._copied_from)
                self.equation.set_up(started)
            except BaseException:
                if self._copied_from is not None:
                    self._A.operator = before
                raise

    @property
    def hierarchy(self) -> str | None:
        """With AMG, a table of the levels: rows, entries and active ranks, and the operator complexity."""
        return self.equation.policy.stage.M.table

    def aspreconditioner(self) -> "LinearOperator | Operator":
        """One application of the preconditioner, as for `M=` in SciPy's `cg`, `gmres` and `lobpcg`.

        It is always the solver's present one, so it follows `refresh`. "auto" can move on to a stronger one
        only in the solver's own solves, so name the one that you want, such as "amg".

        Returns
        -------
        LinearOperator or Operator
            M⁻¹: SciPy's `LinearOperator` on one rank, and an `Operator` on several. It has an adjoint,
            and takes several columns at once.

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
                renumbering = self.equation.renumbering
                r = renumbering.inward(layout.checked_vector(r, "r", columns=True))
                return renumbering.outward(
                    preconditioned(self.equation.problem, self.equation.policy, r, adjoint)
                )

        return as_operator(apply, partial(apply, adjoint=True), layout, layout, self._A.dtype)

    def asinverse(self) -> "LinearOperator | Operator":
        """One solve, as for `OPinv=` in SciPy's `eigsh`.

        A product with it is `solve(b).x`, so it has the solver's tolerance, and may raise `NotConverged`.

        Returns
        -------
        LinearOperator or Operator
            A⁻¹: SciPy's `LinearOperator` on one rank, and an `Operator` on several. It has an adjoint,
            and takes several columns at once.

        Examples
        --------
        >>> import scipy.sparse as sp, scipy.sparse.linalg as sla, parcg
        >>> A = sp.diags([1.0, 2.0, 4.0, 8.0])
        >>> values, _ = sla.eigsh(A, k=2, sigma=0, OPinv=parcg.Solver(A).asinverse())
        >>> sorted(values.round(6).tolist())
        [1.0, 2.0]
        """

        def apply(b: ArrayLike, adjoint: bool = False) -> Vector:
            return self.solve(b, adjoint=adjoint).x

        return as_operator(apply, partial(apply, adjoint=True), self._A.columns, self._A.rows, self._A.dtype)

    def solve(
        self,
        b: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        maxiter: int | None = None,
        adjoint: bool = False,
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
        adjoint : bool
            If True, solve Aᴴx = b with the same set-up. The first such solve for each set of values makes a
            transposed copy of an unsymmetric matrix.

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
        with self._lock, signals.listening(self.equation.path is not None), self._mpi.lockstep():
            equation = self.equation
            has_own, has_start, has_callback, is_behind, adjoints = self._mpi.sums(
                bool(given),
                x0 is not None,
                equation.callback is not None and self.is_watched,
                equation.is_behind,
                bool(adjoint),
            )
            if 0 < adjoints < self._mpi.size:
                raise InputError("the ranks disagree on adjoint")
            keywords = (
                checked_keywords(self._mpi, {**equation.keywords, **given}) if has_own else equation.keywords
            )
            try:
                with one_blas_thread():
                    if is_behind:
                        equation.follow_update()
                    equation = equation.adjoint() if adjoint else equation
                    if has_start and x0 is None:
                        x0 = np.zeros(equation.A.columns.count)
                    result = solve_all(
                        equation, b, x0, Call(keywords, bool(has_callback), self.min_iterations)
                    )
            finally:
                self._mpi.signal(0.0)
            if any(column.reason is Reason.INTERRUPTED for column in result.columns):
                signals.pending.clear()
        if keywords["check"] and not result.converged:
            raise NotConverged(result)
        return result
