"""Whether multigrid pays over a sequence of solves, though it would not in one."""

import math
from typing import Any

from parcg.auto import costs
from parcg.auto.prices import Prices


class Amortised:
    """Sums what the solves so far have lost by not switching. A switch pays once that covers a set-up."""

    def __init__(self, prices: Prices) -> None:
        self._prices = prices
        self._lost = self._last_loss = self._iterations_per_digit = 0.0
        self.before_amg: Any = None
        """The preconditioner to return to, while multigrid is on trial."""

    def record(self, history: list[float]) -> None:
        """Count a solve with these residual norms."""
        if not 0 < history[-1] < history[0] < math.inf:
            return
        iterations, digits = len(history) - 1, math.log10(history[0]) - math.log10(history[-1])
        if self.before_amg is not None:
            self._lost -= self._prices.amg_saving(digits * self._iterations_per_digit, iterations)
        elif digits >= 1:
            amg_iterations = 1 + costs.MODEL.amg_iterations_per_digit * digits
            self._last_loss = self._prices.amg_saving(iterations, amg_iterations)
            self._lost += self._last_loss
            self._iterations_per_digit = max(self._iterations_per_digit, iterations / digits)

    def is_time_to_switch(self, foreseen: int) -> bool:
        """The `foreseen` solves count as if they had been made, each like the last. True restarts the sum."""
        lost = max(self._lost, foreseen * self._last_loss)
        if lost <= 0 or lost <= self._prices.amg_solve:  # computing `amg_solve` costs a product
            return False
        self._lost = self._last_loss = 0.0
        return True
