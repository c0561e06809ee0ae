"""What each way of going on would cost for one matrix, in the unit of `Costs`."""

import math
from functools import cached_property

from parcg.auto import costs
from parcg.auto.first import NearNull, amg_overhead, near_null
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.structure import found_block_size, is_like_diffusion, is_rescaled_diffusion, separator_size
from parcg.preconditioners.amg.modes import has_near_nullspace
from parcg.preconditioners.direct import DirectSolve, planned, uses_mumps


def iterations_to_go(history: list[float], target: float, speeds_up: bool) -> float:
    """A forecast from a stage's residual norms, at the rate of their later half.

    The method `speeds_up` if its preconditioner leaves only a few outlying eigenvalues.
    """
    model, count, half = costs.MODEL, len(history), len(history) // 2
    before, now = min(history[:half]), min(history[half:])
    if not 0 < target < now:
        return count  # only a scaled test is still to pass, and the history does not show that
    if now > history[0]:  # CG minimises the error, and its residual often rises at first
        return count * (1.0 if speeds_up else min(count / model.rising_patience, model.horizon))
    at_that_rate = half * math.log(now / target) / math.log(before / now) if now < before else math.inf
    if speeds_up:
        at_that_rate = min(at_that_rate / model.amg_acceleration, model.amg_horizon * count)
    return min(max(at_that_rate, half), model.horizon * count)


class Prices:
    """The expensive estimates are made only when they could matter, and once. All methods are collective."""

    def __init__(self, A: ParMatrix) -> None:
        self.A, self._model = A, costs.MODEL
        self._nonzeros = A.rows.mpi.total(A.entries)
        self._per_rank = self._nonzeros / A.rows.mpi.size
        self._ordering = self._model.direct_overhead + self._model.direct_ordering * self._nonzeros
        self.direct_solve = self._ordering
        """A lower bound, which `direct_within` raises as it learns more."""

    @cached_property
    def amg_solve(self) -> float:
        must_adapt = is_rescaled_diffusion(self.A) and not has_near_nullspace(self.A)
        factor = self._model.amg_adaptation if must_adapt else 1.0
        return factor * self._model.amg_solve * self._per_rank + amg_overhead(self.A)

    @property
    def direct_instead_of_amg(self) -> float:
        """The cost below which a direct solve is preferred to multigrid. It is lower for diffusion."""
        return self.amg_solve / (self._model.clearly_worse if is_like_diffusion(self.A) else 1.0)

    def iteration(self, with_amg: bool, kind: ProblemKind) -> float:
        """One iteration, as a review counts it."""
        model = self._model
        weight = self._amg_weight if with_amg else 1.0
        surcharge = 0.0 if kind.is_hermitian else model.unsymmetric_surcharge
        return (weight + surcharge) * (self._per_rank + model.iteration_overhead)

    def amg_saving(self, iterations: float, amg_iterations: float) -> float:
        """What a solve saves by multigrid, once that is set up."""
        model = self._model
        amg_iteration = model.amg_iteration * self._per_rank + model.amg_iteration_overhead
        return iterations * (self._per_rank + model.iteration_overhead) - amg_iterations * amg_iteration

    @cached_property
    def _amg_weight(self) -> float:
        has_blocks = self.A.block_size > 1 or (self.A.has_full_diagonal() and found_block_size(self.A) > 1)
        return self._model.amg_block_iteration if has_blocks else self._model.amg_iteration

    @cached_property
    def near_null(self) -> NearNull:
        return near_null(self.A)

    def direct_within(self, budget: float) -> DirectSolve | None:
        """A direct solve that is ready to be factorised, if that would fit and cost less than the budget."""
        model = self._model
        if budget <= self.direct_solve:
            return None
        speedup = model.mumps_speedup * math.sqrt(self.A.rows.mpi.size) if uses_mumps(self.A) else 1.0
        flops = model.flops_per_cubed_separator * separator_size(self.A) ** 3
        self.direct_solve = guess = self._ordering + model.direct_flop * flops / speedup
        if self._nonzeros < model.small_matrix:  # constraints and hubs make the guess far too high
            self.direct_solve = min(guess, model.doubt * self._ordering)
        if budget <= self.direct_solve:
            return None
        try:
            direct = planned(self.A, model.memory_share)
            if guess > min(amg_overhead(self.A), self.direct_solve) or not direct.fits_if_dense:
                fill, flops = direct.work
                exact = self._ordering + (model.direct_flop * flops + model.direct_fill * fill) / speedup
                self.direct_solve = exact if direct.fits else math.inf
        except InputError:  # too large even to analyse
            self.direct_solve = math.inf
            return None
        return direct if budget > self.direct_solve else None
