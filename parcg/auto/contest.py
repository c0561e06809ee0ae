"""The rule by which "auto" spends work on the candidates. It is that of renting skis before buying them.

The lowest bid goes first. Another takes over once it promises to finish for less than going on would, and
the present one has used up what it costs to try the other. So a wrong guess costs about one trial, and a
quick solve pays for none. One that has run bids again by the digits that it gained for its work.
"""

import math
from collections.abc import Iterator

from parcg.auto import candidates
from parcg.auto.bid import IC_ITERATION, Bid
from parcg.auto.forecast import ACCELERATION, iterations_to_go
from parcg.auto.situation import Situation
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.preconditioners import PreconditionerOptions, choice

LAST_RESORT = 1e9
"""The iterations of a bid that is to be taken only once all others have failed."""
_RESTART = 0.5  # the share of its work that a method with a long memory loses by being stopped
_ALIKE = 1.2  # a ratio of two prices that a guess cannot tell apart
_LARGE_SHIFT = 0.02  # an incomplete factorisation that needs this may be no better than Jacobi,
_AFTER_LARGE_SHIFT = 300  # and is taken to need so many iterations, however well it starts
_OVERRUN = 6.0  # a set-up is given up if it would cost so many times its bid
_REST_OF_ITERATION = 8.0  # the work of a block preconditioner's iteration beside one part's, for each entry
_LEAST_GAIN = 1e6  # about any solve's fixed cost. Factors that save less are not worth their memory
_LONG = 100  # a solve is long once it has cost so many iterations with IC
_DIGITS = 8.0  # that a solve is taken to gain, in a guess at its iterations


class Contest:
    """The bids for one matrix. All methods are collective."""

    def __init__(self, situation: Situation) -> None:
        self.situation = situation
        self.bids = [bid for candidate in candidates.TABLE for bid in candidate.bids(situation)]
        self.present: Bid | None = None
        self._given_up: set[Bid] = set()
        self._per_digit: dict[Bid, float] = {}
        self._solves = self._iterations = self._digits = 0.0
        """Since the present one took over."""

    def first(self) -> Bid | None:
        return self._lowest([bid for bid in self.bids if bid.may_be_first], math.inf, 0.0)

    def review(self, history: list[float], target: float) -> tuple[Bid | None, float]:
        """The bid that is to take over from a running stage, if any, and that stage's iterations to go."""
        bid, kind, done = self.present, self.situation.method_kind, len(history)
        assert bid is not None
        if kind is not ProblemKind.DEFINITE:  # in fields of different units, the plain norm leaps at first
            history = history[history.index(max(history[: done // 2])) :]
        remembers = kind.is_hermitian or bid.options.restart is not None
        speeds_up = bid.candidate.is_scalable and remembers
        to_go = iterations_to_go(history, target, speeds_up)
        if bid.M is not None and self.situation.P.rows.mpi.any(bid.M.shift >= _LARGE_SHIFT):
            to_go = max(to_go, _AFTER_LARGE_SHIFT - done)
        if done + to_go <= bid.candidate.allowance:
            return None, to_go
        # If it is left, it will have to start again, and the hope that it speeds up has failed.
        bid.expect(done + to_go * (ACCELERATION if speeds_up else 1.0))
        # A weaker one will need no fewer iterations. It may save work only if coarse levels have not helped.
        share = 0.5 if bid.candidate.is_scalable else 1.0
        for other in self.bids:
            if other.iteration < bid.iteration and not other.has_run:
                ratio = max(share * bid.iteration / other.iteration, 1.0)
                other.iterations = max(other.iterations, ratio * (done + to_go))
        spent = bid.spent = done * bid.iteration
        # A forecast near the target often proves too low, so a long solve is never taken to be nearly over.
        saved = max(to_go - _RESTART * done * remembers, done / 2)
        rival = self._lowest(self._rivals(), saved * bid.iteration, spent)
        if rival is not None and rival.may_be_first:  # one hope has failed, so take the stronger of two alike
            alike = (each for each in self._rivals() if each.price <= _ALIKE * rival.price)
            guessed = (each for each in alike if each.is_guessed and each.may_be_first)
            rival = max(guessed, key=lambda each: each.iteration)
        return rival if rival is not None and spent >= rival.wait else None, to_go

    @property
    def is_long(self) -> bool:
        """Whether so much has been spent that a few more products do not matter."""
        return sum(bid.spent for bid in self.bids) > _LONG * self.situation.cost(IC_ITERATION)

    def after_failure(self, only_back: bool) -> Bid | None:
        """The lowest bid, at any price. With `only_back`, among those that have run."""
        return self._lowest(
            [bid for bid in self._rivals() if bid.has_run or not only_back], math.inf, math.inf
        )

    def _rivals(self) -> list[Bid]:
        return [bid for bid in self.bids if bid is not self.present]

    @staticmethod
    def _lowest(bids: list[Bid], limit: float, spent: float) -> Bid | None:
        while bids and (bid := min(bids, key=lambda bid: bid.price)).price < limit:
            if not bid.refine(spent):
                return bid
        return None

    def budget(self, bid: Bid) -> float:
        """The most that its set-up may cost."""
        if bid in self._given_up:
            return bid.set_up
        return max(_OVERRUN * bid.set_up, self.situation.cost(bid.candidate.least_budget))

    def give_up(self, bid: Bid) -> None:
        """Its set-up would exceed its budget. The first time, it goes on to bid the whole of a larger one."""
        factor, is_final = _OVERRUN * self.budget(bid) / bid.set_up, bid in self._given_up
        # A smaller threshold would only fill more.
        for each in [b for b in self.bids if b.options.name == bid.options.name and b.set_up >= bid.set_up]:
            each.set_up *= factor
            self._given_up.add(each)
            if is_final:
                each.withdraw()

    def take(self, bid: Bid) -> None:
        if self.present is not None and self._digits:
            self._per_digit[self.present] = self._iterations / self._digits
        self.present, bid.has_run = bid, True
        self._solves = self._iterations = self._digits = 0.0

    def after_solve(self, history: list[float], share: float) -> None:
        """`history` has the residual norms of the last stage, which has cost this `share` of a lone solve."""
        for bid in self._rivals():
            bid.release()
        if 0 < 10 * history[-1] <= history[0] < math.inf:
            self._solves += share
            self._iterations += share * (len(history) - 1)
            self._digits += share * (math.log10(history[0]) - math.log10(history[-1]))

    def over_many_solves(self, foreseen: float) -> Bid | None:
        """The bid whose set-up would be best repaid by the solves so far, and so many more like them."""
        if self.present is None or not self._solves:
            return None
        repeats, work = 1 + foreseen / self._solves, self._iterations * self.present.iteration

        def saving(bid: Bid) -> float:
            per_digit = self._per_digit.get(bid, bid.iterations / _DIGITS * (not bid.is_exact))
            iterations = self._solves + self._digits * per_digit
            gain = work - iterations * bid.iteration - bid.is_exact * self._solves * _LEAST_GAIN
            return repeats * gain - bid.likely_set_up(repeats) if bid.price < math.inf else 0.0

        bids = [
            bid
            for bid in self._rivals()
            if bid.candidate.is_scalable or bid.is_exact or bid in self._per_digit
        ]
        while bids and saving(bid := max(bids, key=saving)) > 0:
            if not bid.refine(repeats * work):
                return bid
        return None


def _bids_for_part(P: ParMatrix) -> Iterator[PreconditionerOptions]:
    kind = ProblemKind.DEFINITE if P.asymmetry is None and P.has_full_diagonal() else ProblemKind.GENERAL
    contest = Contest(Situation(P, P, kind, is_standalone=True, outer_work=_REST_OF_ITERATION))
    while (bid := contest.first()) is not None:
        yield bid.options.as_part(P.block_size)
        bid.withdraw()


choice.bids_for_part = _bids_for_part
