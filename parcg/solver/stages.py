"""Solve for one right-hand side: run stages until the policy, in `auto/policy.py`, has no more."""

import numpy as np

from parcg.arrays import Vector
from parcg.auto.policy import Policy
from parcg.reason import PAUSES, Reason
from parcg.solver.checkpoint import Saved
from parcg.solver.coefficients import Estimates
from parcg.solver.keywords import iteration_limit
from parcg.solver.recycling import Recycled
from parcg.solver.stage_run import StageRun
from parcg.solver.task import Task


def run_stages(
    task: Task, policy: Policy, saved: Saved | None, recycled: Recycled | None
) -> tuple[Reason, StageRun]:
    """Why the solve has ended, and its last stage, which holds the answer."""
    problem, resumed = task.problem, saved.recurrence if saved else None
    task.history = saved.history if saved else []
    stage = policy.first_stage(problem.row_scaling(policy.stage.kind), task.b, is_resumed=bool(task.history))
    task.default_maxiter = iteration_limit(None, problem.A.columns.size)
    # By default, a stage that has another to follow it does not use up that one's iterations.
    default, given = task.default_maxiter * (1 if stage.may_restart else 2), task.keywords["maxiter"]
    task.maxiter = default if given is None else given
    run = StageRun(task, stage)
    policy.start = guess = saved.x if saved else _guess(task, run, recycled)
    while True:
        outcome = run.run(policy.start, resumed, policy)
        following = policy.next_stage(outcome)
        if following is None:
            break
        task.count_time(run.system)
        task.has_changed_stage = True
        task.estimates = Estimates()  # the old ones are of another M⁻¹A, and of an earlier x
        resumed, run = None, StageRun(task, following)
        if outcome.stage.equilibrates_rows:  # its history is in another norm
            run.move_to(policy.start)
            task.history[-1] = run.trial.norm
    if policy.start is not outcome.last.x:
        run.move_to(policy.start)
    policy.after_solve(
        task.history[-outcome.iterations - 1 :] if task.has_changed_stage else task.history, task.share
    )
    assert policy.reason is not None
    if recycled is not None and policy.reason.converged and saved is None and run.test.b_norm:
        recycled.add(run.system, task.x0, guess, run.x.values, task.iterations > 0)
    task.count_time(run.system)
    return _finish(task, policy.reason, run), run


def _guess(task: Task, run: StageRun, recycled: Recycled | None) -> Vector | None:
    x0, test = task.x0, run.test
    if x0 is not None and not test.b_norm:  # x = 0 is exact, but an x0 that passes is returned unchanged
        run.move_to(x0)
        if run.trial.norm <= task.keywords["atol"]:
            return x0
        return None if task.problem.unused is None else np.zeros_like(x0)
    if recycled is None or not test.b_norm:
        return x0
    r0 = task.b
    if x0 is not None:
        run.system.residual(x0, r0 := np.empty_like(r0))
    return recycled.guess(run.system, run.stage.kind, x0, r0)


def _finish(task: Task, reason: Reason, run: StageRun) -> Reason:
    if task.shown is not None and (reason.converged or reason in PAUSES):
        last = run.x.values.copy()  # the caller may have kept the last state
        task.shown.source = lambda: last
    if task.checkpoint is not None and reason is not Reason.INTERRUPTED:
        final = None if reason in PAUSES else Saved(run.x.values, task.history)
        reason = Reason.INTERRUPTED if task.checkpoint.finish(final) else reason
    is_projected = reason is Reason.CONVERGED and task.problem.nullspace is not None
    return Reason.CONVERGED_PROJECTED if is_projected else reason
