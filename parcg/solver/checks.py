"""Refuse a problem that the method cannot solve, and say what to do about it."""

from parcg.errors import InputError
from parcg.matrix.linear_map import Action
from parcg.matrix.share import Share

_LOCAL_NUMBERS = "Were the rows given with local column numbers? They need global ones."


def require_suitable(A: Action, method: str) -> None:
    """Collective."""
    height, width = A.rows.size, A.columns.size
    if height != width:
        hint = f" {_LOCAL_NUMBERS}" if set(A.rows._team.each(A.rows._count)) == {width} else ""
        raise InputError(f"{method} needs a square matrix, and this one is {height}×{width}.{hint}")
    if A.rows != A.columns:
        raise InputError(f"{method} needs the rows and the columns to be split among the ranks alike")
    if A.asymmetry is not None:
        kind = "Hermitian" if A.dtype.kind == "c" else "symmetric"
        advice = (
            "If boundary rows were replaced by identity rows, clear those columns too and move their "
            "terms to b."
        )
        if isinstance(A, Share) and A.rows._team.any(_looks_locally_numbered(A)):
            advice = f"{_LOCAL_NUMBERS} {advice}"
        raise InputError(f"{method} needs a {kind} matrix: {A.asymmetry} (counting from 0). {advice}")


def _looks_locally_numbered(A: Share) -> bool:
    count = A.rows._count
    return A.rows.start > 0 and A.entries > 0 and A.local_matrix().indices.max() < count


def diagonal_signs(A: Action) -> dict[str, int]:
    """How many diagonal entries are positive, negative and zero. Collective."""
    assert A.diagonal is not None
    real = A.diagonal.real
    counts = A.rows._team.sums(*(float(test.sum()) for test in (real > 0, real < 0, real == 0)))
    return dict(zip(("positive", "negative", "zero"), map(int, counts), strict=True))


def suggested_method(A: Share) -> tuple[str | None, str]:
    """The method that the matrix's look suggests, and why. Collective."""
    if A.rows != A.columns or A.asymmetry is not None:
        return None, "cg needs a symmetric matrix"
    signs = diagonal_signs(A)
    if A.rows.size not in (signs["positive"], signs["negative"]):
        return None, "cg needs a definite matrix, and the diagonal shows that this is not"
    return "cg", "if the matrix is definite, as its diagonal allows"
