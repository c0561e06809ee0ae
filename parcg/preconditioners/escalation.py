"""What "auto" moves on to when its first choice converges badly."""

import math
from typing import NamedTuple

from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.structure import separator_size
from parcg.preconditioners import auto
from parcg.preconditioners.amg import AMG
from parcg.preconditioners.base import Preconditioner, PreconditionerOptions
from parcg.preconditioners.direct import Direct, GatheredLU
from parcg.preconditioners.ic import IC
from parcg.preconditioners.ilu import ILU
from parcg.preconditioners.jacobi import Jacobi

# Costs are counted as in `auto`.
_CYCLE, _UNSYMMETRIC = 3, 2.5  # an iteration with AMG, and one of GMRES or BiCG, beside one of CG with IC
_ORDERING, _FLOP, _FILL = 120, 0.15, 25  # of a direct solve: for each entry, operation and fill entry
_DIRECT_OVERHEAD = 2_000_000
_DISSECTION = 40  # minimum degree takes about so many operations times the cube of the largest separator
_FEW_ENTRIES, _DOUBT = 500_000, 5
_MEMORY_SHARE = 0.25  # of rank 0's, that a factorisation nobody asked for may take
_LARGE_SHIFT = 0.02  # from here an incomplete factorisation may be no better than Jacobi,
_MANY_ITERATIONS = 200  # and is taken to need so many iterations. Multigrid that does has failed
_FEW_ITERATIONS = 25  # with Jacobi, which cost less than IC's set-up and its own
_THRESHOLD = 0.001
_CYCLES_A_DIGIT, _CYCLE_OVERHEAD = 1.7, 8
_MASS_LEAK = 0.1  # mean row sums up to this share of the diagonal may come from a time step


class Change(NamedTuple):
    options: PreconditionerOptions
    why: str
    preconditioner: Preconditioner


class Escalation:
    """Moves on from IC or ILU to AMG, and from any to a direct solve, when that costs less than going on."""

    def __init__(self, A: ParMatrix, first: auto.Choice, problem: ProblemKind) -> None:
        self._A, self._problem, self._current, self._may_try_amg = (
            A,
            problem,
            first.options,
            first.suits_multigrid,
        )
        self._entries, self._ranks = A.rows.mpi.total(A.entries), A.rows.mpi.size
        self._direct_cost: float = _DIRECT_OVERHEAD + _ORDERING * self._entries
        self._forgone, self._last_forgone, self._steps_a_digit = 0.0, 0.0, 0.0
        self._has_tried_amg = problem not in (ProblemKind.DEFINITE, ProblemKind.GENERAL)
        self._way_back: PreconditionerOptions | None = None

    def after_shift(self, shift: float) -> Change | None:
        """What to start with instead, if the factorisation has needed such a shift. Collective."""
        if shift < _LARGE_SHIFT:
            return None
        why = f"{self._current} needed a shift of {shift:g}"
        change = self.stronger(_MANY_ITERATIONS, why)
        return change or (self._move_to(IC(threshold=_THRESHOLD), why) if self._current == IC() else None)

    def stronger(self, iterations: float, why: str = "") -> Change | None:
        """What to go on with, if the solve would otherwise take so many more iterations. Collective."""
        per_rank, is_amg = self._entries / self._ranks, isinstance(self._current, AMG)
        price = (_CYCLE if is_amg else 1) + (0 if self._problem.is_hermitian else _UNSYMMETRIC - 1)
        going_on = iterations * price * (per_rank + auto.OVERHEAD)
        why = why or f"{self._current} would have taken about {iterations:.0f} more iterations"
        amg_cost = auto.AMG_SOLVE * per_rank + auto.AMG_OVERHEAD
        if self._may_try_amg and going_on > min(amg_cost, self._direct_cost):
            self._may_try_amg = auto.near_null(self._A)[0]
        if direct := self._direct_within(min(going_on, amg_cost if self._may_try_amg else math.inf)):
            self._current, self._may_try_amg, self._direct_cost = Direct(), False, math.inf
            return Change(self._current, why, direct.factorised())
        if self._may_try_amg and going_on > amg_cost:
            self._may_try_amg = False
            return self._move_to(AMG(), why)
        if isinstance(self._current, Jacobi) and iterations > _FEW_ITERATIONS:
            change = self._move_to(IC(), why)
            return self.after_shift(self._A.rows.mpi.max(change.preconditioner.shift)) or change
        if is_amg and not self._problem.is_hermitian and iterations > _MANY_ITERATIONS:
            return self._move_to(ILU(), why)
        return None

    def after_solve(self, iterations: int, digits: float) -> None:
        """Note what the other of multigrid and the first choice would have saved in a solve."""
        per_rank = self._entries / self._ranks
        step, cycle = per_rank + auto.OVERHEAD, _CYCLE * per_rank + _CYCLE_OVERHEAD * auto.OVERHEAD
        if self._way_back is not None:
            self._forgone += iterations * cycle - digits * self._steps_a_digit * step
        elif not self._has_tried_amg and digits >= 1:
            self._last_forgone = iterations * step - (1 + _CYCLES_A_DIGIT * digits) * cycle
            self._forgone += self._last_forgone
            self._steps_a_digit = max(self._steps_a_digit, iterations / digits)

    def for_more_solves(self, foreseen: int) -> Change | None:
        """Multigrid once it would have saved what it costs, and back if it proves slower. Collective.

        So many solves like the last are `foreseen`, and count as if they had been made.
        """
        saving = max(self._forgone, foreseen * self._last_forgone)
        if saving <= auto.AMG_SOLVE * self._entries / self._ranks + auto.AMG_OVERHEAD:
            return None
        self._forgone = self._last_forgone = 0.0
        current, back, self._way_back = self._current, self._way_back, None
        if back is not None and isinstance(current, AMG):
            return self._move_to(back, "multigrid has proved slower")
        if (
            self._has_tried_amg
            or not isinstance(current, IC | ILU | Jacobi)
            or not auto.has_one_sign(self._A)
        ):
            return None
        self._has_tried_amg, (is_known, leak) = True, auto.near_null(self._A)
        if not is_known and leak > _MASS_LEAK:
            return None
        self._way_back, self._may_try_amg = current, False
        return self._move_to(AMG(), "over many solves its set-up pays")

    def _move_to(self, options: PreconditionerOptions, why: str) -> Change:
        self._current, self._has_tried_amg = options, self._has_tried_amg or isinstance(options, AMG)
        return Change(options, why, options.set_up(self._A, self._problem, None))

    def _direct_within(self, budget: float) -> GatheredLU | None:
        """Each estimate is dearer than the last, and is made only if that one allows."""
        if budget <= self._direct_cost:
            return None
        ordering = _DIRECT_OVERHEAD + _ORDERING * self._entries
        guess = ordering + _FLOP * _DISSECTION * separator_size(self._A) ** 3
        # Constraints and hubs make the guess far too high, so a small matrix is ordered in the end.
        self._direct_cost = min(guess, _DOUBT * ordering) if self._entries < _FEW_ENTRIES else guess
        if budget <= self._direct_cost:
            return None
        direct = GatheredLU(self._A, _MEMORY_SHARE)
        if guess > min(auto.AMG_OVERHEAD, self._direct_cost) or not direct.fits_if_dense:
            fill, flops = direct.work
            self._direct_cost = ordering + _FLOP * flops + _FILL * fill if direct.fits else math.inf
        return direct if budget > self._direct_cost else None
