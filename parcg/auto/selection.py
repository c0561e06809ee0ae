"""The method and the preconditioner that a solver has at present, and the changes to them."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from parcg.auto.bid import Bid
from parcg.auto.contest import LAST_RESORT, Contest
from parcg.auto.method import first_method
from parcg.auto.situation import Situation
from parcg.auto.stage import Stage
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import as_pmat_of
from parcg.methods import METHODS
from parcg.methods.preconditioner import Preconditioner
from parcg.methods.requirements import require_suitable
from parcg.preconditioners import budget, choice

_log = logging.getLogger("parcg")


class Request(NamedTuple):
    """What the user has asked for."""

    method: str
    preconditioner: Any
    may_change_method: bool
    require_compatible: Callable[[str], None]
    """Refuses a method that the other keywords rule out."""

    @property
    def may_change_preconditioner(self) -> bool:
        return isinstance(self.preconditioner, str) and self.preconditioner == "auto"


class Selection:
    """For A, with preconditioners built from P, which is usually A itself. All methods are collective."""

    stage: Stage
    contest: Contest | None = None
    """None, if the preconditioner may not change."""
    first: Any = None
    """The options of the contest's first choice."""
    _built: tuple[Any, ProblemKind]
    """The options from which the stage's M was built, and the kind of method that it was built for."""

    def __init__(self, request: Request, A: ParOperator, P: ParOperator, earlier: "Selection | None") -> None:
        """`earlier` was for other values of the same matrices, and is left as it is."""
        self._request, self._mpi, self._is_from_a = request, A.rows.mpi, P is A
        self.notes: list[str] = []
        self._method, why = first_method(A) if request.method == "auto" else (request.method, "")
        if why and self._method != "cgls" and A.asymmetry is None and P.asymmetry is not None:
            self._method, why = "gmres", "the preconditioning matrix is not symmetric"
        request.require_compatible(self._method)
        for matrix in [A] if P is A else [A, P]:
            require_suitable(matrix, self._method)
        kind, bid = METHODS[self._method].problem, None
        options: Any
        if request.may_change_preconditioner:
            is_standalone = P is not A and (kind.is_hermitian or kind is ProblemKind.GENERAL)
            may_change = request.may_change_method
            contest = Contest(
                Situation(A, P, kind, is_standalone=is_standalone, may_change_method=may_change)
            )
            bid = contest.first()
            options = self.first = bid.options if bid else None
        else:
            options = choice.resolve(request.preconditioner)
        method = self._method_for(options)
        if why:
            self.note(f"chose {method}: {why if method == self._method else options.why_gmres}")
        if bid is not None:
            self.contest = contest
            self._start(bid, earlier)
            return
        if request.may_change_preconditioner:
            self.note("chose none: the diagonal is unknown, or cannot serve")
        kind = METHODS[method].problem
        previous = earlier.reusable(options, kind) if earlier else None
        self._use(method, options, choice.build(options, as_pmat_of(P, A), kind, previous))

    def _start(self, first: Bid, earlier: "Selection | None") -> None:
        assert self.contest is not None
        self.note(f"chose {first.options}: {first.candidate.why}")
        bid: Bid | None = first
        if earlier is not None and earlier.first == first.options != earlier.stage.options:
            # The values are of the same kind, so the first choice would be slow again.
            bid = next((each for each in self.contest.bids if each.options == earlier.stage.options), first)
            if bid is not first:
                first.expect(LAST_RESORT)
                self.note(f"kept {bid.options} instead")
        while bid is not None:
            if (error := self._set_up(bid, earlier)) is None:
                return
            if bid is first and not first.candidate.may_decline and not isinstance(error, budget.OverBudget):
                raise error
            if (bid := self.contest.first()) is not None:
                self.note(f"chose {bid.options}: it is the next cheapest")
        assert error is not None
        raise error

    def move_to(self, bid: Bid, why: str) -> bool:
        """False, if its preconditioner cannot be set up. The present one then stays."""
        verb, method = "went back" if bid.has_run else "moved on", self.stage.method
        self.log(f"setting up {bid.options}")  # which may take long
        if self._set_up(bid, None) is not None:
            return False
        self.note(f"{verb} to {bid.options}: {why}")
        if self.stage.method not in (method, self._method):
            self.note(f"moved on to {self.stage.method}: {bid.options.why_gmres}")
        return True

    def _set_up(self, bid: Bid, earlier: "Selection | None") -> InputError | None:
        """Make it the present one. Or else return why not, and raise its price."""
        assert self.contest is not None
        method = self._method_for(bid.options)
        kind, most = METHODS[method].problem, self.contest.budget(bid)
        previous = earlier.reusable(bid.options, kind) if earlier else None
        try:
            with budget.limited_to(most if previous is None else float("inf")):
                M = bid.M or bid.build(kind, previous)
        except InputError as error:
            if isinstance(error, budget.OverBudget):
                self.contest.give_up(bid)
            else:
                bid.withdraw()
            self.note(f"could not use {bid.options}: {error}")
            return error
        if M.has_failed_trial and bid.iterations < LAST_RESORT:
            bid.expect(LAST_RESORT)
            self.note(f"could not use {bid.options}: a part of it failed its trial on one vector")
            return InputError()
        bid.M = M
        self.contest.take(bid)
        self._use(method, bid.options, M)
        return None

    def reusable(self, options: Any, kind: ProblemKind) -> Preconditioner | None:
        """The present M, if it was built from these, so that new values can update it."""
        return self.stage.M if self._built == (options, kind) else None

    def _method_for(self, options: Any) -> str:
        may_switch = self._method == "minres" and self._request.may_change_method
        return "gmres" if may_switch and getattr(options, "why_gmres", None) else self._method

    def _use(self, method: str, options: Any, M: Preconditioner) -> None:
        self.stage = Stage(
            method, options, M, choice.name_of(options), is_exact=M.is_exact and self._is_from_a
        )
        self._built = options, self.stage.kind
        for text in M.notes:
            self.log(text)

    def change_method(self, method: str, why: str) -> None:
        self._method, self.stage = method, replace(self.stage, method=method)
        self.note(f"moved on to {method}: {why}")

    def note(self, text: str) -> None:
        self.notes.append(text)
        self.log(text)

    def note_once(self, text: str) -> None:
        if text not in self.notes:
            self.note(text)

    def log(self, text: str) -> None:
        if self._mpi.rank == 0:
            _log.info(text)
