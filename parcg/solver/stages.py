"""Solve for one right-hand side: run stages until the policy, in `auto/policy.py`, has no more."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.auto.policy import Policy
from parcg.auto.stage import Stage
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.row_scaled import RowScaled
from parcg.matrix.scaling import Scaling
from parcg.methods import METHODS
from parcg.methods.preconditioner import Preconditioner
from parcg.methods.reproducible import system_for
from parcg.methods.system import Iterate, System
from parcg.preconditioners.jacobi import column_squares
from parcg.reason import PAUSES, Reason
from parcg.solver.checkpoint import Checkpoint, Saved
from parcg.solver.coefficients import Estimates
from parcg.solver.keywords import Keywords, iteration_limit
from parcg.solver.problem import Problem
from parcg.solver.recycling import Recycled
from parcg.solver.stage_run import StageRun
from parcg.solver.state import Callback, State


@dataclass
class Solve:
    """What the stages of one solve share. Vectors are in the working numbering."""

    problem: Problem
    b: Vector
    x0: Vector | None
    keywords: Keywords
    options: dict[str, Any]
    """The method's own."""
    callback: Callback | None
    checkpoint: Checkpoint | None
    wrap: Callable[[Preconditioner], Preconditioner] | None
    runs_only_kernels: bool
    min_iterations: int = 0
    history: list[float] = field(default_factory=list)
    estimates: Estimates = field(default_factory=Estimates)
    product_seconds: float = 0.0
    preconditioner_seconds: float = 0.0
    has_changed_stage: bool = False
    _shown: State | None = None

    def run(self, policy: Policy, saved: Saved | None, recycled: Recycled | None) -> tuple[Reason, StageRun]:
        """Why the solve has ended, and its last stage, which holds the answer."""
        problem, resumed = self.problem, saved.recurrence if saved else None
        self.history = saved.history if saved else []
        stage = policy.first_stage(
            problem.row_scaling(policy.stage.kind), self.b, is_resumed=bool(self.history)
        )
        self.default_maxiter = iteration_limit(None, problem.A.columns.size)
        # By default, a stage that has another to follow it does not use up that one's iterations.
        default, given = self.default_maxiter * (1 if stage.may_restart else 2), self.keywords["maxiter"]
        self.maxiter = default if given is None else given
        run = StageRun(self, stage)
        policy.start = guess = saved.x if saved else self._guess(run, recycled)
        while True:
            outcome = run.run(policy.start, resumed, policy)
            following = policy.next_stage(outcome)
            if following is None:
                break
            self._count_time(run.system)
            self.has_changed_stage = True
            self.estimates = Estimates()  # the old ones are of another M⁻¹A, and of an earlier x
            resumed, run = None, StageRun(self, following)
            if outcome.stage.equilibrates_rows:  # its history is in another norm
                run.move_to(policy.start)
                self.history[-1] = run.trial.norm
        if policy.start is not outcome.last.x:
            run.move_to(policy.start)
        policy.after_solve(self.history[-outcome.iterations - 1 :])
        assert policy.reason is not None
        if recycled is not None and policy.reason.converged and saved is None and run.test.b_norm:
            recycled.add(run.system, self.x0, guess, run.x.values, self.iterations > 0)
        self._count_time(run.system)
        return self._finish(policy.reason, run), run

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def _guess(self, run: StageRun, recycled: Recycled | None) -> Vector | None:
        x0, test = self.x0, run.test
        if x0 is not None and not test.b_norm:  # x = 0 is exact, but an x0 that passes is returned unchanged
            run.move_to(x0)
            if run.trial.norm <= self.keywords["atol"]:
                return x0
            return None if self.problem.unused is None else np.zeros_like(x0)
        if recycled is None or not test.b_norm:
            return x0
        r0 = self.b
        if x0 is not None:
            run.system.residual(x0, r0 := np.empty_like(r0))
        return recycled.guess(run.system, run.stage.kind, x0, r0)

    def system_of(self, stage: Stage) -> tuple[System, Scaling, Scaling | None]:
        """What the stage solves, the sizes of its rows, and for least squares those of its columns."""
        method, problem = METHODS[stage.method], self.problem
        A, b, rows = problem.A, self.b, problem.row_scaling(stage.kind)
        columns = problem.column_scaling if stage.kind is ProblemKind.LEAST_SQUARES else None
        if stage.equilibrates_rows:
            weights = A.rows.norm(b) / rows.norm(b) / abs(rows.sizes)  # so that the history starts at ‖b‖
            if isinstance(A, ParMatrix):
                columns = Scaling(column_squares(A, weights), A.columns)
            A, b, rows = RowScaled(A, weights), b * weights, Scaling(np.ones(len(b)), A.rows)
        M = stage.M if self.wrap is None else self.wrap(stage.M)
        system = system_for(A, M, b, problem.memory, self.runs_only_kernels)
        if method.balanced:
            system.balance()
        if method.weighs_rows and rows.is_uneven:
            system.row_weights = rows.weights()
        return system, rows, columns

    def show(self, x: Iterate) -> None:
        """Call the user's callback."""
        assert self.callback is not None
        self._shown = state = State(self.iterations, self.history[-1], lambda: x.values)
        with self.problem.A.rows.mpi.users_code():
            self.callback(state)
        state.source = None

    def _count_time(self, system: System) -> None:
        self.product_seconds += system.product_seconds
        self.preconditioner_seconds += system.preconditioner_seconds

    def _finish(self, reason: Reason, run: StageRun) -> Reason:
        if self._shown is not None and (reason.converged or reason in PAUSES):
            last = run.x.values.copy()  # the caller may have kept the last state
            self._shown.source = lambda: last
        if self.checkpoint is not None and reason is not Reason.INTERRUPTED:
            final = None if reason in PAUSES else Saved(run.x.values, self.history)
            reason = Reason.INTERRUPTED if self.checkpoint.finish(final) else reason
        is_projected = reason is Reason.CONVERGED and self.problem.nullspace is not None
        return Reason.CONVERGED_PROJECTED if is_projected else reason
