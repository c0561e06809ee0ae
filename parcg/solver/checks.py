"""Refuse a problem that the method cannot solve, and say what to do about it."""

import numpy as np

from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods import METHODS

# With so many rows on a rank, a compact part of a 3-D mesh has a halo of less than that share of them.
_MANY_ROWS, _LARGE_HALO = 20_000, 0.4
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
        hint = f" {_LOCAL_NUMBERS}" if set(A.rows.mpi.allgather(A.rows.count)) == {width} else ""
        raise InputError(f"{method} needs a square matrix, and this one is {height}×{width}.{hint} {_CGLS}")
    if A.rows != A.columns:
        raise InputError(f"{method} needs the rows and the columns to be split among the ranks alike")
    if A.asymmetry is not None and problem.is_hermitian:
        kind = "Hermitian" if A.dtype.kind == "c" else "symmetric"
        advice = (
            "If boundary rows were replaced by identity rows, clear those columns too and move their "
            'terms to b. Otherwise use method="bicg".'
        )
        if isinstance(A, ParMatrix) and (side := _only_triangle(A)):
            advice = (
                f"It has entries only {side} the diagonal. If that is one triangle of a {kind} matrix, "
                'add the other: A + A.conj().T minus the diagonal. Otherwise use method="bicg".'
            )
        if isinstance(A, ParMatrix) and A.rows.mpi.any(_looks_locally_numbered(A)):
            advice = f"{_LOCAL_NUMBERS} {advice}"
        raise InputError(f"{method} needs a {kind} matrix: {A.asymmetry} (counting from 0). {advice}")


def _only_triangle(A: ParMatrix) -> str | None:
    entries = A.local_matrix().tocoo()
    offsets = (entries.col - entries.row.astype(np.int64) - A.rows.start)[entries.data != 0]
    below, above = A.rows.mpi.sums(float((offsets < 0).any()), float((offsets > 0).any()))
    return None if bool(below) == bool(above) else "below" if below else "above"


def _looks_locally_numbered(A: ParMatrix) -> bool:
    count = A.rows.count
    return A.rows.start > 0 and A.entries > 0 and A.local_matrix().indices.max() < count


def advice_on_halo(A: ParOperator) -> tuple[str, ...]:
    """A note, if the numbering makes the halos far larger than a partition would. Collective."""
    if not isinstance(A, ParMatrix) or A.rows != A.columns or A.rows.size < _MANY_ROWS * A.rows.mpi.size:
        return ()
    share = A.rows.mpi.total(len(A.halo.ghosts)) / A.rows.size
    return (f'the halos hold {share:.0%} as many entries as x: try partition="metis"',) * (
        share > _LARGE_HALO
    )


def diagonal_signs(A: ParOperator) -> dict[str, int]:
    """How many diagonal entries are positive, negative and zero. Collective."""
    assert A.diagonal is not None
    real = A.diagonal.real
    counts = A.rows.mpi.sums(*(float(test.sum()) for test in (real > 0, real < 0, real == 0)))
    return dict(zip(("positive", "negative", "zero"), map(int, counts), strict=True))


def suggested_method(A: ParOperator) -> tuple[str, str]:
    """The method that the matrix's look suggests, and why. Collective."""
    if A.rows != A.columns:
        return "cgls", "the matrix is not square"
    if A.asymmetry is not None:
        return "bicg", "the matrix is not symmetric"
    signs = diagonal_signs(A.with_empty_rows_filled()) if isinstance(A, ParMatrix) else None
    if signs and A.rows.size not in (signs["positive"], signs["negative"]):
        return "minres", "the diagonal shows that the matrix is not definite"
    return "cg", "if the matrix is definite, as its diagonal allows; otherwise minres"
