"""What "auto" chooses, and what it moves on to. Nothing here depends on the clock or on the rows' scale."""

import math
from typing import NamedTuple

from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.structure import found_block_size, leaks, separator_size
from parcg.parallel.exact import ExactLayout
from parcg.preconditioners.amg import AMG
from parcg.preconditioners.amg.modes import near_nullspace_of
from parcg.preconditioners.base import Preconditioner, PreconditionerOptions
from parcg.preconditioners.direct import Direct, GatheredLU
from parcg.preconditioners.ic import IC
from parcg.preconditioners.ilu import ILU
from parcg.preconditioners.jacobi import Equilibration, Jacobi

# Costs are counted in the time that an iteration with IC takes for each entry on a rank.
_OVERHEAD = 30_000  # of an iteration, whatever its size
_AMG_SOLVE, _AMG_OVERHEAD = 110, 400 * _OVERHEAD  # for each entry, and fixed: a set-up and a solve's cycles
_CYCLE = 3  # an iteration with AMG, beside one with IC
_ORDERING, _FLOP, _FILL = (
    250,
    0.25,
    40,
)  # of a direct solve: for each entry, operation and entry of the factor
_DISSECTION = 10  # nested dissection takes about so many times the cube of the largest separator
_DEEP = (
    50  # layers of mesh from the boundary. IC takes about as many iterations, and from here AMG is as quick
)
_MEMORY_SHARE = 0.25  # of rank 0's, that a factorisation nobody asked for may take


class Choice(NamedTuple):
    options: PreconditionerOptions | None
    why: str
    suits_multigrid: bool = False


def first_choice(A: ParOperator, problem: ProblemKind) -> Choice:
    """Collective."""
    has_entries = isinstance(A, ParMatrix)
    if problem is ProblemKind.LEAST_SQUARES:
        if has_entries and A.rows.size >= A.columns.size:
            return Choice(Jacobi(), "it scales the columns")
        return Choice(None, "scaling would lose the solution of least norm, or needs the entries")
    if problem is ProblemKind.INDEFINITE and has_entries:
        return Choice(Equilibration(), "it is definite whatever the matrix")
    if not A.has_full_diagonal():
        return Choice(None, "the diagonal is unknown or has a zero")
    if not isinstance(A, ParMatrix) or problem is ProblemKind.STATIONARY or isinstance(A.rows, ExactLayout):
        return Choice(Jacobi(), "it needs only the diagonal, and is the same on any number of ranks")
    if problem is not ProblemKind.DEFINITE:
        return Choice(ILU(), "it needs no symmetry")
    if _AMG_SOLVE * A.rows.mpi.total(A.entries) < _AMG_OVERHEAD * A.rows.mpi.size:
        return Choice(IC(), "the problem is small", True)
    found = _leaks(A)
    if not found[0]:
        return Choice(IC(), "no near null space is given, and constants do not serve as one")
    if found[1] * _DEEP > 1:
        return Choice(IC(), "a mass term or the boundary keeps the condition number low", True)
    return Choice(AMG(), "the near null space is known, and the mesh is deep")


def _leaks(A: ParMatrix) -> tuple[bool, float]:
    """Whether the near null space is known, and the inverse of the mesh's depth."""
    found = leaks(A, A.block_size if A.block_size > 1 else found_block_size(A))
    return found.are_null or A.rows.mpi.any(near_nullspace_of(A) is not None), found.mean


class Escalation:
    """Moves on from IC to AMG, and from either to a direct solve, when that costs less than going on."""

    def __init__(self, A: ParMatrix, choice: Choice) -> None:
        self._A, self._current, self._may_try_amg = A, choice.options, choice.suits_multigrid
        self._entries, self._ranks = A.rows.mpi.total(A.entries), A.rows.mpi.size
        self._direct_cost: float = _ORDERING * self._entries

    def stronger(self, iterations: float) -> tuple[Choice, Preconditioner] | None:
        """What to go on with, if the solve would otherwise take so many more iterations. Collective."""
        A, per_rank = self._A, self._entries / self._ranks
        going_on = iterations * (per_rank + _OVERHEAD) * (_CYCLE if isinstance(self._current, AMG) else 1)
        why = f"{self._current} would have taken about {iterations:.0f} more iterations"
        if self._may_try_amg and going_on > _AMG_SOLVE * per_rank + _AMG_OVERHEAD:
            self._may_try_amg = False
            if _leaks(A)[0]:
                self._current = amg = AMG()
                return Choice(amg, why), amg.set_up(A, ProblemKind.DEFINITE, None)
        if isinstance(self._current, Direct) or going_on <= self._direct_cost:
            return None
        if self._may_try_amg and _leaks(A)[0]:  # that is likely to be cheaper still
            return None
        # On a 3-D mesh even the ordering is slow, so a rough guess at the work comes first.
        ordering = _ORDERING * self._entries
        self._direct_cost = ordering + _FLOP * _DISSECTION * separator_size(A) ** 3
        if going_on <= self._direct_cost:
            return None
        direct = GatheredLU(A, _MEMORY_SHARE)
        self._direct_cost = ordering + _FLOP * direct.flops + _FILL * direct.fill if direct.fits else math.inf
        if going_on <= self._direct_cost:
            return None
        self._current = Direct()
        return Choice(self._current, why), direct.factorised()
