"""`solve`: one `Solver` for one right-hand side. Its docstring describes the keywords of both."""

from contextlib import nullcontext
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from parcg import signals
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.serial import MatrixLike
from parcg.solver.keywords import Keywords, takes_keywords
from parcg.solver.result import Result
from parcg.solver.solver import Solver

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes_keywords
def solve(A: MatrixLike, b: ArrayLike, x0: ArrayLike | None = None, **keywords: "Unpack[Keywords]") -> Result:
    """Solve Ax = b by a preconditioned iterative method. Every rank calls this, with its own entries.

    Converged means that ‖b − Ax‖₂ ≤ max(rtol·‖b‖₂, atol), recomputed for the x returned, and that the
    estimated error of each field is within about 100·rtol of that field. If rounding keeps the residual above
    the tolerance, an x that is as good as a direct solver's is returned, with the reason "backward-error".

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

        - "auto", the default: "cg" if it is symmetric, and then "minres" if it proves indefinite; "gmres" if
          it is unsymmetric or a saddle point; "cgls" if it is rectangular.

        For a symmetric or Hermitian definite matrix:

        - "cg": conjugate gradients.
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
        - "schwarz": exact solves on overlapping subdomains, between two multigrid cycles.
        - "schur": a block preconditioner for two fields, such as velocity and pressure.
        - "fields": a block triangle over any number of fields.
        - "cpr": multigrid on a reservoir's pressure, and then ILU by cells.
        - "direct": an exact sparse factorisation, by MUMPS or on rank 0.

        Or an object from `parcg.preconditioners`, to give options. Or your own M⁻¹: a function r → z, an
        `Operator`, a `LinearOperator`, a matrix, or a hierarchy from PyAMG.
    rtol, atol : float
        The relative and the absolute tolerance on the residual. They also set that on the error.
    maxiter : int, optional
        The iteration limit. The default is ten times the number of unknowns, and at least 10,000.
    callback : callable, optional
        Called after each iteration with a state that has `iteration`, `residual_norm` and `x`.
    check : bool
        If False, a result that has not converged is returned instead of raised.
    method_options : dict, optional
        The method's own: `smoothed` and `recompute` for "cg", `restart` for "gmres", `damping` for
        "richardson", and `directions` and `keep` for "conjugate-directions". Under "auto" they choose the
        method.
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
    backward_rtol : float, optional
        Also accept an x whose `Result.backward_error` is at most this, which needs a `Matrix`. By default
        only one at the level of rounding is accepted. With 0, the residual must meet the tolerance.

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
    lockstep = A.rows.mpi.lockstep() if isinstance(A, LinearMap) else nullcontext()
    with signals.listening(keywords.get("checkpoint") is not None), lockstep:
        return Solver(A, **keywords).solve(b, x0)
