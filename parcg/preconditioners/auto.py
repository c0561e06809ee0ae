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
_ORDERING, _FLOP, _FILL = 60, 0.15, 25  # of a direct solve: for each entry, operation and entry of the factor
_DIRECT_OVERHEAD = 20 * _OVERHEAD
_DISSECTION = 10  # nested dissection takes about so many times the cube of the largest separator
_DEEP = 50  # layers of mesh from the boundary. IC takes about as many iterations, and AMG is then as quick
_LARGE_SHIFT = 0.02  # from here IC(0) may be no better than Jacobi,
_SHIFTED_ITERATIONS = 200  # and is taken to need so many iterations
_THRESHOLD = 0.001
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
        self._direct_cost: float = _DIRECT_OVERHEAD + _ORDERING * self._entries

    def after_shift(self, shift: float) -> tuple[Choice, Preconditioner] | None:
        """What to start with instead, if IC(0) has needed such a shift. Collective."""
        if shift < _LARGE_SHIFT or self._current != IC():
            return None
        why = f"ic needed a shift of {shift:g}"
        return self.stronger(_SHIFTED_ITERATIONS, why) or self._move_to(IC(threshold=_THRESHOLD), why)

    def stronger(self, iterations: float, why: str = "") -> tuple[Choice, Preconditioner] | None:
        """What to go on with, if the solve would otherwise take so many more iterations. Collective."""
        per_rank = self._entries / self._ranks
        going_on = iterations * (per_rank + _OVERHEAD) * (_CYCLE if isinstance(self._current, AMG) else 1)
        why = why or f"{self._current} would have taken about {iterations:.0f} more iterations"
        amg_cost = _AMG_SOLVE * per_rank + _AMG_OVERHEAD
        if self._may_try_amg and going_on > min(amg_cost, self._direct_cost):
            self._may_try_amg = _leaks(self._A)[0]
        if (
            direct := self._direct_within(min(going_on, amg_cost if self._may_try_amg else math.inf))
        ) is not None:
            self._current, self._may_try_amg, self._direct_cost = Direct(), False, math.inf
            return Choice(self._current, why), direct.factorised()
        if self._may_try_amg and going_on > amg_cost:
            self._may_try_amg = False
            return self._move_to(AMG(), why)
        return None

    def _move_to(self, options: PreconditionerOptions, why: str) -> tuple[Choice, Preconditioner]:
        self._current = options
        return Choice(options, why), options.set_up(self._A, ProblemKind.DEFINITE, None)

    def _direct_within(self, budget: float) -> GatheredLU | None:
        """Each estimate is dearer than the last, and is made only if that one allows."""
        if budget <= self._direct_cost:
            return None
        ordering = _DIRECT_OVERHEAD + _ORDERING * self._entries
        self._direct_cost = ordering + _FLOP * _DISSECTION * separator_size(self._A) ** 3
        if budget <= self._direct_cost:
            return None
        direct = GatheredLU(self._A, _MEMORY_SHARE)
        if self._direct_cost > _AMG_OVERHEAD or not direct.fits_if_dense:
            fill, flops = direct.work
            self._direct_cost = ordering + _FLOP * flops + _FILL * fill if direct.fits else math.inf
        return direct if budget > self._direct_cost else None
