"""The preconditioners that a solve could move on to, or go back to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from parcg.auto import costs
from parcg.auto.first import amg_overhead
from parcg.auto.prices import Prices
from parcg.auto.stage import Stage
from parcg.matrix.convection import is_convective
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.structure import has_one_sign, is_one_sided
from parcg.preconditioners import AMG, IC, ILU, Direct, Jacobi, Schur
from parcg.preconditioners.amg.options import AutomaticAMG
from parcg.preconditioners.base import Preconditioner

_MULTIGRID = AutomaticAMG()


class Move(NamedTuple):
    """A preconditioner that could come next."""

    options: Any
    why: str
    back_to_method: str | None = None
    """If the preconditioner has been used before, the method that it was used with."""
    build: Callable[[], Preconditioner] | None = None


@dataclass
class Ladder:
    """What has been tried for one matrix, and what is left. All methods are collective."""

    prices: Prices | None = None
    """None, if the preconditioner may not change."""
    may_suit_amg: bool = False
    system: ParOperator | None = None
    """Amat, if there is a separate Pmat. It becomes None once Amat has been factorised."""
    is_fixed_on_saddle_point: bool = False
    """Whether A is a saddle point and the method is fixed. MINRES then cannot move on to a direct solve."""
    tried: set[Any] = field(default_factory=set)
    abandoned: dict[Any, tuple[float, str]] = field(default_factory=dict)
    """Those that were left as too slow, each with its cost to go and its method."""

    def stronger(self, stage: Stage, iterations: float, why: str, so_far: int | None = None) -> Move | None:
        """An untried preconditioner that costs less than so many more iterations with the present one.

        `so_far` is given in a review of a running stage. A direct solve then also competes with the way back.
        """
        prices, model = self.prices, costs.MODEL
        if prices is None or (self.is_fixed_on_saddle_point and stage.kind.is_hermitian):
            return None
        is_amg = isinstance(stage.options, AMG)
        iteration = prices.iteration(is_amg or isinstance(stage.options, Schur), stage.kind)
        going_on = iterations * iteration
        may_pay = going_on > min(prices.amg_solve, prices.direct_solve)
        can_try_amg = (
            self.may_suit_amg and _MULTIGRID not in self.tried and may_pay and prices.near_null.is_known
        ) and not is_convective(prices.A)
        is_slow = model.threshold_ilu_solve < iterations and not can_try_amg
        if is_slow and (options := self._untried_ilu(stage, prices)) is not None:
            return Move(options, why)
        if Direct() not in self.tried:
            budget = min(going_on, prices.direct_instead_of_amg) if can_try_amg else going_on
            if so_far is not None:
                budget = min([budget, *(model.clearly_worse * cost for cost, _ in self.abandoned.values())])
            if direct := prices.direct_within(budget):
                return Move(Direct(), why, build=direct.factorised)
        elif isinstance(self.system, ParMatrix):  # even Pmat's exact factors are too slow
            direct = Prices(self.system.with_empty_rows_filled()).direct_within(going_on)
            if direct is not None:
                self.system = None
                return Move(Direct(), f"{why}, so A itself is factorised", build=direct.factorised)
        if can_try_amg and going_on > prices.amg_solve:
            # Early forecasts are too high, so wait until the iterations have cost multigrid's overhead.
            is_early = so_far is not None and so_far * iteration < amg_overhead(prices.A)
            return None if is_early else Move(_MULTIGRID, why)
        is_jacobi_slow = isinstance(stage.options, Jacobi) and iterations > model.few_iterations
        if is_jacobi_slow and IC() not in self.tried:
            return Move(IC(), why)
        has_amg_failed = is_amg and not stage.kind.is_hermitian and iterations > model.many_iterations
        return Move(ILU(), why) if has_amg_failed and ILU() not in self.tried else None

    def way_back(self, budget: float, why: str) -> Move | None:
        """The most promising preconditioner that was left as too slow, if it was to cost at most `budget`."""
        for options, (cost, method) in sorted(self.abandoned.items(), key=lambda item: item[1][0]):
            if cost <= budget:
                return Move(options, why, method)
        return None

    def suits_amg(self, stage: Stage) -> bool:
        """Whether multigrid is untried, and would work if its set-up paid."""
        assert self.prices is not None
        A = self.prices.A
        if _MULTIGRID in self.tried or stage.kind is ProblemKind.UNSYMMETRIC or not is_one_sided(A):
            return False
        if is_convective(A):
            return False
        is_known, mean_row_sum = self.prices.near_null
        return is_known or mean_row_sum <= costs.MODEL.mass_row_sum

    def _untried_ilu(self, stage: Stage, prices: Prices) -> ILU | None:
        """For convection, the next with a threshold. On an indefinite matrix, it would only fill up."""
        P = prices.A
        if stage.kind.is_hermitian or Direct() in self.tried or stage.M.has_failed_trial:
            return None
        if not (is_convective(P) and has_one_sign(P) and prices.near_null.is_known):
            return None
        untried = (ILU(each) for each in costs.MODEL.ilu_thresholds if ILU(each) not in self.tried)
        return next(untried, None)
