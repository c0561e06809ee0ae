"""The method that "auto" starts with, and the one that it goes on with if that proves unsuited."""

from parcg.matrix.facts import facts_of
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.phases import is_complex_symmetric
from parcg.matrix.structure import only_triangle, seems_hermitian
from parcg.reason import Reason

NEXT_METHOD = {
    ("cg", Reason.INDEFINITE_MATRIX): ("minres", "the matrix has proved indefinite"),
    ("cg", Reason.INDEFINITE_PRECONDITIONER): ("gmres", "the preconditioner has proved indefinite"),
    ("minres", Reason.INDEFINITE_PRECONDITIONER): ("gmres", "the preconditioner has proved indefinite"),
}


def first_method(A: ParOperator) -> tuple[str, str]:
    """The method's name, and why. Collective."""
    if A.rows != A.columns:
        return "cgls", "the matrix is not square"
    if A.asymmetry is not None or not (isinstance(A, ParMatrix) or seems_hermitian(A)):
        why = "the matrix is not symmetric"
        if isinstance(A, ParMatrix) and (side := only_triangle(A)):
            why += f". It has entries only {side} the diagonal: is it one triangle of a symmetric one?"
        return "gmres", why
    if isinstance(A, ParMatrix) and is_complex_symmetric(A):  # a slight iωσ passes for Hermitian
        return "gmres", "the matrix is complex symmetric"
    if isinstance(A, ParMatrix) and not facts_of(A.with_empty_rows_filled()).may_be_definite:
        return "minres", "the diagonal shows that the matrix is not definite"
    return "cg", "the matrix is symmetric, and may be definite"
