"""From what the user gave as `preconditioner=` to one that is set up."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.serial import MatrixLike
from parcg.parallel.exact import ExactLayout
from parcg.preconditioners.amg import AMG
from parcg.preconditioners.base import Negated, Preconditioner, PreconditionerOptions
from parcg.preconditioners.block_jacobi import BlockJacobi
from parcg.preconditioners.chebyshev import Chebyshev
from parcg.preconditioners.direct import Direct
from parcg.preconditioners.function import Functions, ShellPreconditioner
from parcg.preconditioners.ic import IC
from parcg.preconditioners.ilu import ILU
from parcg.preconditioners.jacobi import Diagonal, Equilibration, Jacobi

PreconditionerLike = str | PreconditionerOptions | Callable[[Vector], ArrayLike] | MatrixLike | None

PRECONDITIONERS: dict[str, type[PreconditionerOptions]] = {
    options.name: options for options in (Jacobi, Equilibration, BlockJacobi, IC, ILU, Chebyshev, AMG, Direct)
}
NAMES = ("auto", "none", *PRECONDITIONERS)


def name_of(given: Any) -> str:
    """A name that the ranks can compare. Refuses what is no preconditioner."""
    if given is None:
        return "none"
    if isinstance(given, PreconditionerOptions) or (isinstance(given, str) and given in NAMES):
        return str(given)
    if Functions.of(given):
        return "function"
    raise InputError(
        f"the preconditioner {given!r} is unknown: give None, a function r -> z, an object such as "
        f"parcg.preconditioners.IC(), or one of {', '.join(NAMES)}"
    )


def resolve(given: Any, A: ParOperator, problem: ProblemKind) -> Any:
    """Options, `Functions` or None, for whatever the user gave. Collective."""
    if not isinstance(given, str):
        return Functions.of(given) or given
    return None if given == "none" else PRECONDITIONERS[given]()


def build(resolved: Any, A: ParOperator, problem: ProblemKind, previous: Any = None) -> Preconditioner:
    """Set up what `resolve` gave. `previous` is what was set up for earlier values of A. Collective."""
    if isinstance(resolved, Functions):
        return ShellPreconditioner(resolved, A)
    M: Preconditioner = Diagonal()
    if resolved is not None:
        _require_suitable(resolved, A, problem)
        M = resolved.set_up(filled(A, problem), problem, getattr(previous, "positive", previous))
    needs_sign = problem is ProblemKind.STATIONARY and (resolved is None or resolved.is_positive)
    return Negated(M) if needs_sign and A.has_negative_diagonal() else M


def diagonal_scaling(A: ParOperator, sizes: Vector, problem: ProblemKind) -> Preconditioner:
    """Jacobi if the diagonal allows it, and else division by the rows' `sizes`. Collective."""
    if A.has_full_diagonal():
        is_indefinite = problem is ProblemKind.INDEFINITE and isinstance(A, ParMatrix)
        return build(Equilibration() if is_indefinite else Jacobi(), A, problem)
    known = np.isfinite(sizes)
    return Diagonal(np.where(known, abs(sizes), A.rows.mpi.max(float(abs(sizes[known]).max(initial=0)))))


def filled(A: ParOperator, problem: ProblemKind) -> ParOperator:
    return (
        A.with_empty_rows_filled()
        if isinstance(A, ParMatrix) and problem is not ProblemKind.LEAST_SQUARES
        else A
    )


def _require_suitable(resolved: PreconditionerOptions, A: ParOperator, problem: ProblemKind) -> None:
    if problem is ProblemKind.LEAST_SQUARES and not isinstance(resolved, Jacobi):
        raise InputError(
            f'cgls needs a preconditioner for AᴴA, and "{resolved}" is one for A: '
            'use "jacobi", None or a function'
        )
    if isinstance(A.rows, ExactLayout) and not resolved.is_reproducible:
        raise InputError(
            f'the preconditioner "{resolved}" depends on how the rows are split, so it cannot be '
            'reproducible: use "jacobi", "chebyshev" or None'
        )
    needs_adjoint = problem is ProblemKind.UNSYMMETRIC and not resolved.has_adjoint
    if (resolved.needs_hermitian or needs_adjoint) and A.asymmetry is not None:
        raise InputError(
            f'the preconditioner "{resolved}" needs a symmetric matrix, but {A.asymmetry}: use "ilu"'
            + ', or method="gmres"' * needs_adjoint
        )
