"""The bid of a direct solve, which is priced in steps, since an exact price costs an ordering."""

import math

from parcg.auto.bid import Bid, Candidate
from parcg.auto.situation import Situation, Work
from parcg.errors import InputError
from parcg.matrix.facts import facts_of
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.structure import found_block_size, separator_size
from parcg.methods.preconditioner import Preconditioner
from parcg.preconditioners.direct import DirectSolve, planned, uses_mumps

# Work on one rank, whatever the number of ranks. `benchmarks/costs.py` measures these four.
ORDERING = 120.0  # for each entry of the whole matrix
FLOP = 0.15
FILL = 25.0  # for each entry of the factor
FLOPS_PER_CUBED_SEPARATOR = 40.0  # in a minimum degree ordering

MEMORY_SHARE = 0.25  # of a rank's, which factors that nobody has asked for may take
_MUMPS_SPEEDUP = 2.5  # over SuperLU's factorisation, on one rank. On p ranks, it is taken √p times
_BLOCK_SPEEDUP = 2.0  # of an iteration, and so of the unit of work, with several unknowns a node
_SOLVE = 2.0  # for each entry of the factor
_CHECKS = Work(3, 60_000)  # what a direct solve costs besides
_FILL_PER_SQUARED_SEPARATOR = 10.0  # at least, in 3-D. In 2-D, each level of a dissection adds about as much
_FILL_OF_DIFFUSION = 50.0  # the same for a small stencil, whose fronts are short. A 7-point cube has 150
_ORDERINGS_IN_SEQUENCE = 2.5  # a sequence finds the exact price once its solves have cost so many orderings
_ORDERINGS = 5.0  # the separator can mislead, so the price is found exactly once the others cost this many


class Factorisation(Candidate):
    """It bids for P, and for a separate A too, in case even P's exact factors are too slow."""

    def bids(self, situation: Situation) -> list[Bid]:
        needs_definite = situation.method_kind is ProblemKind.INDEFINITE and not situation.may_change_method
        if not super().bids(situation) or not isinstance(situation.P, ParMatrix):
            return []
        bids: list[Bid] = []
        if not needs_definite or situation.kind is ProblemKind.DEFINITE:
            bids.append(_DirectBid(self, situation, situation.P))
        if not needs_definite and situation.is_separate and isinstance(situation.A, ParMatrix):
            bids.append(_DirectBid(self, situation, None))
        return bids


class _DirectBid(Bid):
    _guess = 0.0
    """The set-up's cost, as the size of a separator suggests it."""

    def __init__(self, candidate: Candidate, situation: Situation, P: ParMatrix | None) -> None:
        """Without P, it is for the situation's A, whatever values that has by then."""
        super().__init__(candidate, situation)
        self._P, self.is_exact = P, not situation.is_separate
        self._ordering = self.set_up = candidate.set_up.fixed + ORDERING * situation.entries
        self._speedup: float | None = None
        self._plan: DirectSolve | None = None
        self._is_ordered = False

    def likely_set_up(self, repeats: float) -> float:
        """The ordering may be wasted, so it counts twice, until the solves have cost a few of them."""
        if self._is_ordered:
            return self.set_up - self._ordering * (self._plan is not None)
        return min(
            max(self.set_up, self._guess) + self._ordering, _ORDERINGS_IN_SEQUENCE * self._ordering * repeats
        )

    def _matrix(self) -> ParMatrix:
        A = self._P or self.situation.A
        assert isinstance(A, ParMatrix)
        return A.with_empty_rows_filled()

    def refine(self, spent: float) -> bool:
        if super().refine(spent):
            if self._P is not None and self.situation.is_separate and self.situation.is_saddle_point:
                self.withdraw()  # a block Pmat's factors would be no better than its blocks' preconditioners
        elif self._speedup is None:
            self._guess_from_separator(self._matrix())
        elif not self._is_ordered and spent >= self.wait:
            self._order()
        else:
            return False
        return True

    def _guess_from_separator(self, A: ParMatrix) -> None:
        entries = A.summary.entries
        self._ordering = self.candidate.set_up.fixed + ORDERING * entries
        self._speedup = _MUMPS_SPEEDUP * math.sqrt(A.rows.mpi.size) if uses_mumps(A) else 1.0
        if A.block_size > 1 or (A.has_full_diagonal() and found_block_size(A) > 1):
            self._speedup /= _BLOCK_SPEEDUP
        separator = separator_size(A)
        self._price_at(0, FLOPS_PER_CUBED_SEPARATOR * separator**3)
        fill = _FILL_OF_DIFFUSION if facts_of(A).is_like_diffusion else _FILL_PER_SQUARED_SEPARATOR
        self._solve_at(max(entries * math.log2(2 + separator) / 2, fill * separator**2))
        self._guess = self.set_up
        # For diffusion, multigrid is nearly as sure, and an ordering that proves too dear is wasted.
        least = self._ordering + ORDERING * entries * facts_of(A).is_like_diffusion
        self.set_up = min(max(self._guess, least), _ORDERINGS * self._ordering)

    def _order(self) -> None:
        self._is_ordered = True
        try:
            self._plan = plan = planned(self._matrix(), MEMORY_SHARE)
            if not plan.fits:
                self.withdraw()
            elif self._guess < 2 * self._ordering and plan.fits_if_dense:
                self.set_up = self._guess  # the exact fill would hardly change it
            else:
                self._price_at(*plan.work)
                self._solve_at(plan.work[0])
        except InputError:  # too large even to order
            self.withdraw()

    def _price_at(self, fill: float, flops: float) -> None:
        assert self._speedup is not None
        self.set_up = self._ordering + (FLOP * flops + FILL * fill) / self._speedup

    def _solve_at(self, fill: float) -> None:
        A = self._matrix()
        ranks = math.sqrt(A.rows.mpi.size) if uses_mumps(A) else 1.0
        self.iteration = self.situation.cost(_CHECKS) + _SOLVE * fill / ranks

    def release(self) -> None:
        super().release()
        self._plan = None

    def build(self, kind: ProblemKind, previous: Preconditioner | None) -> Preconditioner:
        if previous is not None:
            return super().build(kind, previous)
        plan, self._plan = self._plan or planned(self._matrix(), MEMORY_SHARE), None
        return plan.factorised()
