"""Refuse a problem that the method cannot solve, and say what to do about it."""

from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.structure import only_triangle
from parcg.methods import METHODS

_CGLS = 'For least squares, use method="cgls".'
_LOCAL_NUMBERS = "Were the rows given with local column numbers? They need global ones."


def require_suitable(A: ParOperator, method: str) -> None:
    """Collective."""
    height, width, problem = A.rows.size, A.columns.size, METHODS[method].problem
    if problem in (ProblemKind.UNSYMMETRIC, ProblemKind.LEAST_SQUARES) and not A.has_adjoint:
        raise InputError(f"{method} needs the adjoint: give one as Operator(..., adjoint=...)")
    if problem is ProblemKind.LEAST_SQUARES:
        return
    if height != width:
        hint = f" {_LOCAL_NUMBERS}" if not A.rows.mpi.any(A.rows.count != width) else ""
        raise InputError(f"{method} needs a square matrix, and this one is {height}×{width}.{hint} {_CGLS}")
    if A.rows != A.columns:
        raise InputError(f"{method} needs the rows and the columns to be split among the ranks alike")
    if A.asymmetry is not None and problem.is_hermitian:
        kind = "Hermitian" if A.dtype.kind == "c" else "symmetric"
        advice = (
            "If boundary rows were replaced by identity rows, clear those columns too and move their "
            'terms to b. Otherwise use method="gmres".'
        )
        if isinstance(A, ParMatrix) and (side := only_triangle(A)):
            advice = (
                f"It has entries only {side} the diagonal. If that is one triangle of a {kind} matrix, "
                'add the other: A + A.conj().T minus the diagonal. Otherwise use method="gmres".'
            )
        if isinstance(A, ParMatrix) and A.rows.mpi.any(_looks_locally_numbered(A)):
            advice = f"{_LOCAL_NUMBERS} {advice}"
        raise InputError(f"{method} needs a {kind} matrix: {A.asymmetry} (counting from 0). {advice}")


def refuse_local_numbers(A: ParOperator, has_method: bool) -> None:
    """Such rows would pass for an unsymmetric or a least-squares problem, unless one is meant. Collective."""
    if not isinstance(A, ParMatrix) or A.rows.mpi.size == 1 or (A.rows == A.columns and A.asymmetry is None):
        return
    mpi, count = A.rows.mpi, A.rows.count
    if mpi.any(has_method):
        return
    if A.rows.size != A.columns.size:
        rows = A.local_matrix() if count == A.columns.size else None
        if not mpi.any(rows is None or rows.nnz == count**2 or not rows.diagonal().all()):
            raise InputError(
                f"the {A.rows.size}×{count} matrix is square on each rank. {_LOCAL_NUMBERS} {_CGLS}"
            )
        return
    reaches_own_columns = A.rows.start > 0 and A.entries > len(A.offdiagonal_block.values)
    ghosts = A.halo.ghosts
    if not mpi.any(reaches_own_columns or ghosts.max(initial=-1) >= count) and mpi.any(len(ghosts)):
        raise InputError(f"no rank has an entry beyond as many columns as it has rows. {_LOCAL_NUMBERS}")


def _looks_locally_numbered(A: ParMatrix) -> bool:
    count = A.rows.count
    return A.rows.start > 0 and A.entries > 0 and A.local_matrix().indices.max() < count
