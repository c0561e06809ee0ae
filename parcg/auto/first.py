"""The method and the preconditioner with which "auto" starts. Neither depends on how rows are scaled."""

from typing import NamedTuple

from parcg.auto import costs
from parcg.matrix.convection import is_convective
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.phases import is_complex_symmetric
from parcg.matrix.saddle_point import second_field
from parcg.matrix.structure import (
    found_block_size,
    is_like_diffusion,
    is_mostly_mass,
    is_one_sided,
    is_rescaled_diffusion,
    may_be_definite,
    only_triangle,
    relative_row_sums,
    seems_hermitian,
)
from parcg.parallel.exact import ExactLayout
from parcg.preconditioners import IC, ILU, Jacobi, Schur
from parcg.preconditioners.amg.modes import has_near_nullspace
from parcg.preconditioners.amg.options import AutomaticAMG
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.jacobi import Equilibration


class Choice(NamedTuple):
    options: PreconditionerOptions | None
    why: str
    may_suit_amg: bool = False
    """Whether multigrid was passed over only because the problem looked too small or too easy for it."""


class NearNull(NamedTuple):
    is_known: bool
    """Whether multigrid has a near null space to work with."""
    mean_row_sum: float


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
    if isinstance(A, ParMatrix) and _apparent_kind(A) is ProblemKind.INDEFINITE:
        return "minres", "the diagonal shows that the matrix is not definite"
    return "cg", "the matrix is symmetric, and may be definite"


def block_preconditioner(A: ParOperator, kind: ProblemKind) -> Choice | None:
    """For a saddle point, if the method can use one. Collective."""
    if kind not in (ProblemKind.INDEFINITE, ProblemKind.GENERAL) or isinstance(A.rows, ExactLayout):
        return None
    if A.rows.size <= costs.MODEL.small_saddle_point or second_field(A) is None:
        return None
    return Choice(Schur(), "the matrix is a saddle point")


def first_preconditioner(A: ParOperator, kind: ProblemKind, is_final: bool = False) -> Choice:
    """With `is_final`, there will be no chance to move on to multigrid. Collective."""
    model, has_entries = costs.MODEL, isinstance(A, ParMatrix)
    if kind is ProblemKind.LEAST_SQUARES:
        if has_entries and A.rows.size >= A.columns.size:
            return Choice(Jacobi(), "it scales the columns")
        return Choice(None, "scaling would lose the solution of least norm, or needs the entries")
    if kind is ProblemKind.INDEFINITE and has_entries:
        return Choice(Equilibration(), "it is definite whatever the matrix")
    is_unsymmetric = kind in (ProblemKind.UNSYMMETRIC, ProblemKind.GENERAL)
    if not A.has_full_diagonal():
        if is_unsymmetric and has_entries:
            return Choice(ILU(), "it allows for zeros on the diagonal")
        return Choice(None, "the diagonal is unknown or has a zero")
    if not isinstance(A, ParMatrix) or kind is ProblemKind.STATIONARY or isinstance(A.rows, ExactLayout):
        return Choice(Jacobi(), "it needs only the diagonal, and is the same on any number of ranks")
    incomplete = ILU() if is_unsymmetric else IC()
    if kind is ProblemKind.UNSYMMETRIC or (is_unsymmetric and not is_one_sided(A)):
        return Choice(incomplete, "it needs no symmetry")
    if not is_final:
        if _is_small(A):
            return Choice(incomplete, "the problem is small", may_suit_amg=True)
        if not is_unsymmetric and is_mostly_mass(A):
            return Choice(Jacobi(), "the matrix is mostly a mass matrix", may_suit_amg=True)
    is_known, mean_row_sum = near_null(A)
    if not is_known:
        return Choice(incomplete, "no near null space is given, and constants do not serve as one")
    if mean_row_sum * (model.shallow_mesh if is_final else model.deep_mesh) > 1:
        return Choice(incomplete, "the estimated condition number is small", may_suit_amg=True)
    if is_unsymmetric and is_convective(A):
        return Choice(ILU(model.ilu_thresholds[0]), "convection dominates, so multigrid would fail")
    return Choice(AutomaticAMG(), "the near null space is known, and the estimated condition number is large")


def standalone_preconditioner(P: ParOperator) -> Choice:
    """For a matrix that only serves to build M⁻¹, so that the method says little about it. Collective."""
    if not isinstance(P, ParMatrix):
        return first_preconditioner(P, ProblemKind.STATIONARY)
    P = P.with_empty_rows_filled()
    return first_preconditioner(P, _apparent_kind(P), is_final=True)


def near_null(A: ParMatrix) -> NearNull:
    """Collective."""
    sums = relative_row_sums(A, A.block_size if A.block_size > 1 else found_block_size(A))
    return NearNull(sums.are_mostly_zero or has_near_nullspace(A) or is_rescaled_diffusion(A), sums.mean)


def amg_overhead(A: ParMatrix) -> float:
    """The fixed cost of a solve by multigrid, with an allowance for the risk that it fails. Collective."""
    return costs.MODEL.amg_solve_overhead * (1.0 if is_like_diffusion(A) else costs.MODEL.amg_risk)


def _is_small(A: ParMatrix) -> bool:
    """Whether multigrid's fixed cost exceeds its cost for the nonzeros. Collective."""
    model = costs.MODEL
    rest = model.amg_solve * A.rows.mpi.total(A.entries) / A.rows.mpi.size
    least = model.amg_solve_overhead
    # `amg_overhead` takes a product with A, so it is asked only where its answer matters.
    return rest < least or (rest < model.amg_risk * least and rest < amg_overhead(A))


def _apparent_kind(A: ParMatrix) -> ProblemKind:
    if A.asymmetry is not None:
        return ProblemKind.GENERAL
    return ProblemKind.DEFINITE if may_be_definite(A.with_empty_rows_filled()) else ProblemKind.INDEFINITE
