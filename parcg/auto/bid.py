"""A candidate preconditioner, and its bid: what it is expected to cost on one matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from parcg.auto.situation import Situation, Work
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import as_pmat_of
from parcg.methods.preconditioner import Preconditioner
from parcg.parallel.exact import ExactLayout
from parcg.preconditioners import choice
from parcg.preconditioners.base import PreconditionerOptions

IC_ITERATION = Work(1.0, 30_000)
_UNSYMMETRIC = Work(1.5)  # what an iteration of GMRES or BiCG adds
_RETURN = 2.0  # a forecast on a plateau says little, so a successor gets this many times the work
_TRIAL = 100  # iterations with IC: about the work after which a preconditioner can be judged


@dataclass(frozen=True)
class Candidate:
    """A line of the table in `candidates.py`."""

    options: PreconditionerOptions
    kinds: tuple[ProblemKind, ...]
    """The problems that it serves."""
    set_up: Work
    iteration: Work
    iterations: Callable[[Situation], float]
    """A first guess for a solve, which is infinite if it does not apply. It is called on all ranks."""
    why: str = "it should cost least"
    """For the note, if it is the first choice."""
    patience: float = 1.0
    """It waits until so many times the cost of trying it has been spent: less, if it seldom fails."""
    allowance: int = 0
    """It is kept as long as it promises to finish within so many iterations."""
    is_scalable: bool = False
    """Whether it leaves only a few outlying eigenvalues. CG then speeds up, and a sequence can repay it."""
    least_budget: Work = Work(2000)
    """Its set-up is not given up for less."""
    may_decline: bool = False
    """Whether its set-up can fail on a sound matrix. If not, an error in a first choice is the user's."""
    may_be_first: bool = True
    """False if even to guess its price would slow a quick solve."""

    def bids(self, situation: Situation) -> "list[Bid]":
        is_refused = isinstance(situation.P.rows, ExactLayout) and not self.options.is_reproducible
        return [Bid(self, situation)] if situation.kind in self.kinds and not is_refused else []


class Bid:
    """`price` starts as a lower bound, since a guess may itself cost some products. All collective."""

    is_exact = False
    """Whether a solve takes one iteration."""

    def __init__(self, candidate: Candidate, situation: Situation) -> None:
        self.candidate, self.options, self.situation = candidate, candidate.options, situation
        self.set_up, self.iteration = situation.cost(candidate.set_up), situation.cost(candidate.iteration)
        self.iteration += situation.cost(situation.outer_work)
        if not situation.method_kind.is_hermitian:
            self.iteration += situation.cost(_UNSYMMETRIC)
        self.iterations, self.may_be_first = 0.0, candidate.may_be_first
        self.spent = 0.0
        """The work of its iterations, when it was last reviewed."""
        self.is_guessed = self.has_run = False
        self.M: Preconditioner | None = None
        """It is kept until the end of the solve that has left it."""

    @property
    def price(self) -> float:
        """Of finishing the solve with it."""
        return self._to_set_up + self.iterations * self.iteration

    @property
    def wait(self) -> float:
        """What must have been spent on another before this one takes over."""
        trial = min(self.iterations * self.iteration, _TRIAL * self.situation.cost(IC_ITERATION))
        # Early forecasts are too high, so a small solve first spends the fixed cost of coarse levels.
        fixed = self.candidate.set_up.fixed if self.candidate.is_scalable and self.M is None else 0.0
        return max(self.candidate.patience * (self._to_set_up + trial), fixed, _RETURN * self.spent)

    def likely_set_up(self, repeats: float) -> float:
        """The set-up's cost, if the whole sequence will be `repeats` times the solves so far."""
        return self.set_up

    @property
    def _to_set_up(self) -> float:
        return self.set_up if self.M is None else 0.0

    def refine(self, spent: float) -> bool:
        """Bring the price nearer to the truth. False, if that cannot be done, or is not yet worth it."""
        if self.is_guessed:
            return False
        self.expect(max(self.iterations, self.candidate.iterations(self.situation)))
        return True

    def expect(self, iterations: float) -> None:
        self.iterations, self.is_guessed = iterations, True

    def withdraw(self) -> None:
        self.expect(math.inf)
        self.release()

    def release(self) -> None:
        """Free the memory that it holds."""
        self.M = None

    def build(self, kind: ProblemKind, previous: Preconditioner | None) -> Preconditioner:
        P = self.situation.P
        P = as_pmat_of(P, self.situation.A) if self.situation.is_separate else P
        return choice.build(self.options, P, kind, previous)
