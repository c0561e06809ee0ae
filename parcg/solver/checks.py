"""Refuse a problem that the method cannot solve, and say what to do about it."""

from itertools import combinations

import numpy as np

from parcg.errors import InputError
from parcg.matrix.blocks import GeneralBlock
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods import METHODS
from parcg.parallel.noise import random_vector
from parcg.preconditioners.auto import kind_of

# With so many rows on a rank, a compact part of a 3-D mesh has a halo of less than that share of them.
_MANY_ROWS, _LARGE_HALO = 20_000, 0.4
_ASYMMETRY = 1e-6  # of an operator: above the noise of products by finite differences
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
        if isinstance(A, ParMatrix) and (side := _only_triangle(A)):
            advice = (
                f"It has entries only {side} the diagonal. If that is one triangle of a {kind} matrix, "
                'add the other: A + A.conj().T minus the diagonal. Otherwise use method="gmres".'
            )
        if isinstance(A, ParMatrix) and A.rows.mpi.any(_looks_locally_numbered(A)):
            advice = f"{_LOCAL_NUMBERS} {advice}"
        raise InputError(f"{method} needs a {kind} matrix: {A.asymmetry} (counting from 0). {advice}")


def _only_triangle(A: ParMatrix) -> str | None:
    if isinstance(block := A.diagonal_block, GeneralBlock):  # the first and last entries mostly settle it
        (indptr, indices, values), rows = block.rows, np.flatnonzero(np.diff(block.rows.indptr))
        firsts, lasts = indptr[rows], indptr[rows + 1] - 1
        below, above = (
            (indices[firsts] < rows) & (values[firsts] != 0),
            (indices[lasts] > rows) & (values[lasts] != 0),
        )
    if A.rows.mpi.any(isinstance(block, GeneralBlock) and below.any() and above.any()):
        return None
    i, j, values = A.global_entries()
    offsets = (j - i)[values != 0]
    lower, upper = A.rows.mpi.sums(float((offsets < 0).any()), float((offsets > 0).any()))
    return None if bool(lower) == bool(upper) else "below" if lower else "above"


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


def suggested_method(A: ParOperator) -> tuple[str, str]:
    """What method="auto" starts with, and why. Collective."""
    if A.rows != A.columns:
        return "cgls", "the matrix is not square"
    if A.asymmetry is not None or not (isinstance(A, ParMatrix) or _seems_hermitian(A)):
        side = _only_triangle(A) if isinstance(A, ParMatrix) else None
        warning = f". It has entries only {side} the diagonal: is it one triangle of a symmetric one?"
        return "gmres", "the matrix is not symmetric" + warning * bool(side)
    if isinstance(A, ParMatrix) and kind_of(A) is ProblemKind.INDEFINITE:
        return "minres", "the diagonal shows that the matrix is not definite"
    return "cg", "the matrix is symmetric, and may be definite"


def _seems_hermitian(A: ParOperator) -> bool:
    """Whether u·Av = Au·v for three random vectors, scaled by the diagonal if that is known."""
    scale = 1 / np.sqrt(abs(A.diagonal)) if A.diagonal is not None and A.has_full_diagonal() else 1.0
    probes = [(scale * random_vector(A.rows, seed)).astype(A.dtype) for seed in range(3)]
    images, dot, norm = [np.empty_like(probe) for probe in probes], A.rows.dot, A.rows.norm
    for probe, image in zip(probes, images, strict=True):
        A.multiply(probe, image)
    pairs = combinations(zip(probes, images, strict=True), 2)
    return all(abs(dot(u, Av) - dot(Au, v)) <= _ASYMMETRY * norm(u * Av) for (u, Au), (v, Av) in pairs)
