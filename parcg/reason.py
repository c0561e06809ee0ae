"""Every way in which a solve can stop."""

from enum import Enum


class Reason(Enum):
    """Why a solve or a minimisation stopped.

    Attributes
    ----------
    value : str
        A short name, such as "max-iterations".
    converged : bool
        Whether x met the tolerance.
    advice : str
        What happened, and what to try next.
    CONVERGED, CONVERGED_PROJECTED, LEAST_SQUARES
        Converged: by the residual and the error, by those for the projected b, or by the normal equations.
    ERROR_ESTIMATE, BACKWARD_ERROR
        Converged: by `error_rtol`, or as far as rounding or `backward_rtol` allows.
    INTERRUPTED, MAX_ITERATIONS, STAGNATED
        Stopped by a signal, by `maxiter`, or by rounding.
    INDEFINITE_MATRIX, INDEFINITE_PRECONDITIONER, INCONSISTENT
        The problem does not suit the method.
    BREAKDOWN, DIVERGED, LINE_SEARCH, NOT_FINITE
        The method failed.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(8)
    >>> reason = parcg.solve(A, np.ones(A.rows.count), maxiter=1, check=False).reason
    >>> reason is parcg.Reason.MAX_ITERATIONS, reason.value, reason.converged
    (True, 'max-iterations', False)
    """

    converged: bool
    advice: str

    def __new__(cls, name: str, converged: bool = False, advice: str = "") -> "Reason":
        reason = object.__new__(cls)
        reason._value_, reason.converged, reason.advice = name, converged, advice
        return reason

    CONVERGED = (
        "converged",
        True,
        "The recomputed residual and the estimated error, or a minimisation's gradient, meet the tolerance.",
    )
    CONVERGED_PROJECTED = (
        "converged-projected",
        True,
        "The recomputed residual meets the tolerance for b projected onto the range of A, so x is the "
        "least-squares solution.",
    )
    LEAST_SQUARES = (
        "least-squares",
        True,
        "The recomputed Aᴴ(b − Ax) meets the tolerance against Aᴴb, so x is a least-squares solution.",
    )
    ERROR_ESTIMATE = (
        "error-estimate",
        True,
        "The estimate of the relative A-norm error meets error_rtol. It is an estimate, not a bound.",
    )
    BACKWARD_ERROR = (
        "backward-error",
        True,
        "The residual misses the tolerance, but x is exact for entries of A and b that differ only by "
        "rounding, as a direct solver's is, or by at most backward_rtol.",
    )
    INTERRUPTED = (
        "interrupted",
        False,
        "A signal asked the solve to stop, and the checkpoint is saved: run the same command to resume.",
    )
    MAX_ITERATIONS = (
        "max-iterations",
        False,
        "The iteration limit was reached: raise maxiter, or use a stronger preconditioner.",
    )
    STAGNATED = (
        "stagnated",
        False,
        "Restarts no longer reduce the residual or the estimated error, and x is the best iterate: "
        'loosen rtol, leave out backward_rtol, or use a stronger preconditioner, such as "direct".',
    )
    INDEFINITE_MATRIX = (
        "indefinite-matrix",
        False,
        'The matrix is indefinite, and this method needs a definite one: use method="minres".',
    )
    INDEFINITE_PRECONDITIONER = (
        "indefinite-preconditioner",
        False,
        'The preconditioner is indefinite or singular: use a definite one, such as "jacobi" or "ic".',
    )
    INCONSISTENT = (
        "inconsistent",
        False,
        "The matrix is singular to working precision and b is not in its range, so the system is "
        "inconsistent: check the boundary conditions, or give nullspace= for the least-squares solution.",
    )
    BREAKDOWN = (
        "breakdown",
        False,
        "The recurrence met a zero divisor or came to a standstill, and restarts did not help: try another "
        'preconditioner, such as "direct", or method="cgls".',
    )
    DIVERGED = (
        "diverged",
        False,
        "The residual grew without end: use a Krylov method, another preconditioner, or less damping.",
    )
    LINE_SEARCH = (
        "line-search",
        False,
        "No acceptable step was found, even downhill: check that the gradient is right and that f is "
        "smooth and bounded below, or loosen rtol.",
    )
    NOT_FINITE = (
        "not-finite",
        False,
        "A NaN or an infinity arose: check the operator and the preconditioner, and that x fits a float64.",
    )

    def __str__(self) -> str:
        return str(self.value)


PAUSES = Reason.INTERRUPTED, Reason.MAX_ITERATIONS
"""After these, a checkpoint could take the solve further."""
