"""Put what a solve has found into its `Result`."""

import math
from collections.abc import Sequence

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.par_matrix import ParMatrix
from parcg.reason import Reason
from parcg.solver.result import Result
from parcg.solver.stage_run import StageRun


def report(
    last: StageRun, reason: Reason, x: Vector, timings: dict[str, float], notes: Sequence[str]
) -> Result:
    """From the last stage. x is in the user's numbering, and the timings are this rank's. Collective."""
    task, stage, trial = last.task, last.stage, last.trial
    A = task.problem.A
    has_entries = isinstance(A, ParMatrix)
    error = trial.local_backward_error() if has_entries else math.nan
    error, shift, *slowest = A.rows.mpi.maxima(error, stage.M.shift, *timings.values())
    return Result(
        x=x,
        reason=reason,
        iterations=task.iterations,
        residual_norm=trial.norm,
        relative_residual=trial.relative,
        scaled_residual=trial.scaled_relative if has_entries or A.diagonal is not None else None,
        backward_error=error if has_entries else None,
        history=np.array(task.history),
        timings=dict(zip(timings, slowest, strict=True)),
        method=stage.method,
        preconditioner=stage.name,
        shift=shift,
        hierarchy=stage.M.table,
        levels=stage.M.levels,
        notes=tuple(notes),
        attainable_tolerance=last.test.attainable(trial) if reason is Reason.STAGNATED else None,
        rank_timings=timings,
        coefficients=task.estimates.longest,
    )
