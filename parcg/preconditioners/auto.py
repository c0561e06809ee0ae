"""What "auto" chooses at first. Nothing here depends on the clock or on the rows' scale."""

from typing import NamedTuple

from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.structure import found_block_size, is_mostly_mass, leaks
from parcg.parallel.exact import ExactLayout
from parcg.preconditioners.amg import AMG
from parcg.preconditioners.amg.modes import near_nullspace_of
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.ic import IC
from parcg.preconditioners.ilu import ILU
from parcg.preconditioners.jacobi import Equilibration, Jacobi

# Costs are counted in the time that an iteration with IC takes for each entry on a rank.
OVERHEAD = 30_000  # of an iteration, whatever its size
AMG_SOLVE, AMG_OVERHEAD = 110, 400 * OVERHEAD  # for each entry, and fixed: a set-up and a solve's cycles
_DEEP = 50  # layers of mesh from the boundary. IC takes about as many iterations, and AMG is then as quick
_SHALLOW = 3  # below so many, it is a mass matrix more than a mesh


class Choice(NamedTuple):
    options: PreconditionerOptions | None
    why: str
    suits_multigrid: bool = False
    is_provisional: bool = False
    """Whether IC is to follow, unless the solve is over at once."""


def first_choice(A: ParOperator, problem: ProblemKind, is_final: bool = False) -> Choice:
    """With `is_final`, there will be no chance to move on to multigrid. Collective."""
    has_entries = isinstance(A, ParMatrix)
    if problem is ProblemKind.LEAST_SQUARES:
        if has_entries and A.rows.size >= A.columns.size:
            return Choice(Jacobi(), "it scales the columns")
        return Choice(None, "scaling would lose the solution of least norm, or needs the entries")
    if problem is ProblemKind.INDEFINITE and has_entries:
        return Choice(Equilibration(), "it is definite whatever the matrix")
    is_unsymmetric = problem in (ProblemKind.UNSYMMETRIC, ProblemKind.GENERAL)
    if not A.has_full_diagonal():
        if is_unsymmetric and has_entries:
            return Choice(ILU(), "it allows for zeros on the diagonal")
        return Choice(None, "the diagonal is unknown or has a zero")
    if not isinstance(A, ParMatrix) or problem is ProblemKind.STATIONARY or isinstance(A.rows, ExactLayout):
        return Choice(Jacobi(), "it needs only the diagonal, and is the same on any number of ranks")
    incomplete = ILU() if is_unsymmetric else IC()
    if problem is ProblemKind.UNSYMMETRIC or (is_unsymmetric and not has_one_sign(A)):
        return Choice(incomplete, "it needs no symmetry")
    if not is_final and AMG_SOLVE * A.rows.mpi.total(A.entries) < AMG_OVERHEAD * A.rows.mpi.size:
        return Choice(incomplete, "the problem is small", True)
    if not is_final and not is_unsymmetric and is_mostly_mass(A):
        return Choice(Jacobi(), "a mass term outweighs the rest", True, is_provisional=True)
    is_known, leak = near_null(A)
    if not is_known:
        return Choice(incomplete, "no near null space is given, and constants do not serve as one")
    if leak * (_SHALLOW if is_final else _DEEP) > 1:
        return Choice(incomplete, "a mass term or the boundary keeps the condition number low", True)
    return Choice(AMG(), "the near null space is known" + ", and the mesh is deep" * (not is_final))


def lone_choice(A: ParOperator) -> Choice:
    """For another library's method, which is not known, and will not ask again. Collective."""
    if not isinstance(A, ParMatrix):
        return first_choice(A, ProblemKind.STATIONARY)
    A = A.with_empty_rows_filled()
    return first_choice(A, kind_of(A), is_final=True)


def kind_of(A: ParMatrix) -> ProblemKind:
    """As far as its symmetry and its diagonal tell. Collective."""
    if A.asymmetry is not None:
        return ProblemKind.GENERAL
    return ProblemKind.DEFINITE if has_one_sign(A.with_empty_rows_filled()) else ProblemKind.INDEFINITE


def diagonal_signs(A: ParOperator) -> dict[str, int]:
    """How many diagonal entries are positive, negative and zero. Collective."""
    assert A.diagonal is not None
    real = A.diagonal.real
    counts = A.rows.mpi.sums(*(float(test.sum()) for test in (real > 0, real < 0, real == 0)))
    return dict(zip(("positive", "negative", "zero"), map(int, counts), strict=True))


def has_one_sign(A: ParOperator) -> bool:
    """Whether the diagonal is all positive or all negative. Collective."""
    signs = diagonal_signs(A)
    return not signs["zero"] and not (signs["positive"] and signs["negative"])


def near_null(A: ParMatrix) -> tuple[bool, float]:
    """Whether the near null space is known, and the inverse of the mesh's depth. Collective."""
    found = leaks(A, A.block_size if A.block_size > 1 else found_block_size(A))
    return found.are_null or A.rows.mpi.any(near_nullspace_of(A) is not None), found.mean
