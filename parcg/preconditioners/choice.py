"""Turn what the user gave as `preconditioner=` into a preconditioner that is set up."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.serial import MatrixLike
from parcg.methods.preconditioner import Preconditioner
from parcg.parallel.exact import ExactLayout
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.building import set_up_or_update
from parcg.preconditioners.function import Functions, ShellPreconditioner
from parcg.preconditioners.jacobi import Diagonal, Equilibration, Jacobi
from parcg.preconditioners.signed import Signed

PreconditionerLike = str | PreconditionerOptions | Callable[[Vector], ArrayLike] | MatrixLike | None

PRECONDITIONERS: dict[str, type[PreconditionerOptions]] = {}
"""By name. `__init__.py` lists them, since some are made of others and so import this module."""

bids_for_part: Callable[[ParMatrix], Iterator[PreconditionerOptions]]
"""What "auto" offers for a part of a preconditioner, cheapest first. `auto/contest.py` sets it."""


def name_of(given: Any) -> str:
    """A name that is the same on all ranks. Raises `InputError` if `given` is not a preconditioner."""
    if given is None:
        return "none"
    names = "auto", "none", *PRECONDITIONERS
    if isinstance(given, PreconditionerOptions) or (isinstance(given, str) and given in names):
        return str(given)
    if Functions.of(given):
        return "function"
    raise InputError(
        f"the preconditioner {given!r} is unknown: give None, a function r -> z, an object such as "
        f"parcg.preconditioners.IC(), or one of {', '.join(names)}"
    )


def resolve(given: Any) -> Any:
    """Options, `Functions` or None, for whatever the user gave."""
    if not isinstance(given, str):
        return Functions.of(given) or given
    return None if given == "none" else PRECONDITIONERS[given]()


def build(
    resolved: Any, A: ParOperator, problem: ProblemKind, previous: Preconditioner | None = None
) -> Preconditioner:
    """Set up what `resolve` gave. Collective.

    `previous` is what this returned for earlier values of A, with the same `resolved` and `problem`. It is
    updated if it can be, and stays usable whatever happens.
    """
    if isinstance(resolved, Functions):
        return ShellPreconditioner(resolved, A)
    is_stationary = problem is ProblemKind.STATIONARY
    if resolved is None:
        return Signed(Diagonal(), A) if is_stationary else Diagonal()
    _require_suitable(resolved, A, problem)
    if is_stationary and resolved.is_positive:
        inner = previous.inner if isinstance(previous, Signed) else None
        return Signed(set_up_or_update(resolved, filled(A, problem), problem, inner), filled(A, problem))
    return set_up_or_update(resolved, filled(A, problem), problem, previous)


def diagonal_scaling(A: ParOperator, sizes: Vector, problem: ProblemKind) -> Preconditioner:
    """Jacobi if the diagonal has no zero, and else division by the rows' `sizes`. Collective."""
    if A.has_full_diagonal():
        is_indefinite = problem is ProblemKind.INDEFINITE and isinstance(A, ParMatrix)
        return build(Equilibration() if is_indefinite else Jacobi(), A, problem)
    known = np.isfinite(sizes)
    return Diagonal(np.where(known, abs(sizes), A.rows.mpi.largest(abs(sizes[known]))))


def filled(A: ParOperator, problem: ProblemKind) -> ParOperator:
    """The matrix to build M from: A, with a diagonal entry in each empty row. Collective."""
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
        advice = 'use "ilu", or method="gmres"' if needs_adjoint else 'use "ilu"'
        raise InputError(
            f'the preconditioner "{resolved}" needs a symmetric matrix, but {A.asymmetry}: {advice}'
        )
