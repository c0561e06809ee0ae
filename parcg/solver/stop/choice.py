"""The criterion that the user's keywords make for a stage."""

import math

from parcg.arrays import EPSILON
from parcg.auto.stage import Stage
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.solver.nullspace import checked_norm
from parcg.solver.stop.backward import OrAtRounding, OrBackwardError
from parcg.solver.stop.criterion import AtLeast, Both, Criterion
from parcg.solver.stop.energy import EnergyError
from parcg.solver.stop.error import FieldError
from parcg.solver.stop.estimate import Estimator
from parcg.solver.stop.least_squares import LeastSquares
from parcg.solver.stop.residual import Residual, reference_of_start
from parcg.solver.stop.trial import Scales, Trial
from parcg.solver.task import Task

_ROOM = 3.0  # by which the residual that rounding leaves may differ from one solve to another
_RUN_OFF = 1e-3  # of b: with more rounding than this in its residual, x may look good only by luck
_DROWNED = 1e-2  # below this, a restart for a small field costs less than going on with all
_DROWNED_UNDER_ENERGY = 1e-8  # CG's estimate covers only the rows that it works on, so it keeps all longer


class Test:
    """A stage's `criterion`, and the `tolerance` in it, which is relative to `reference`. Collective."""

    def __init__(self, task: Task, stage: Stage) -> None:
        problem, keywords, x0 = task.problem, task.keywords, task.x0
        system, rows, columns = task.system_of(stage)
        self.scales = scales = Scales(system, rows, problem.found_null, problem.nullspace is not None)
        self.estimator = Estimator(
            problem, scales, stage.options is not None and not system.M.runs_users_code
        )
        self.reference = self.b_norm = checked_norm(scales.b_norm)
        self._has_solution = columns is None or stage.equilibrates_rows
        rtol, atol, error_rtol = keywords["rtol"], keywords["atol"], keywords["error_rtol"]
        is_relative_to_start = keywords["relative_to"] == "start"
        accepts_rounding = keywords["backward_rtol"] is None
        start = Trial(scales, x0) if x0 is not None and (atol or is_relative_to_start) else None
        if start is not None and is_relative_to_start:
            self.reference = reference_of_start(start, rtol) or self.b_norm
        self.tolerance = max(rtol * self.reference, atol) if error_rtol is None else error_rtol

        def relative_to(norm: float) -> float:
            if error_rtol is not None:
                return error_rtol
            return max(rtol, atol / norm) if norm else math.inf if atol else rtol

        criterion: Criterion
        if columns is not None:
            criterion = LeastSquares(scales, columns, relative_to(self.b_norm), accepts_rounding)
        else:
            error = FieldError(
                problem.structure,
                self.estimator,
                x0,
                rtol=relative_to(self.b_norm),
                rtol_of_start=relative_to(start.norm if start else math.inf),
                is_relative_to_start=is_relative_to_start,
                has_definite_entries=stage.kind is ProblemKind.DEFINITE and isinstance(system.A, ParMatrix),
                drowned=_DROWNED if error_rtol is None else _DROWNED_UNDER_ENERGY,
                has_exact_factors=stage.is_exact,
            )
            tolerance = self.tolerance if error_rtol is None else 0.0
            norm = Residual(tolerance) if error_rtol is None else EnergyError(error_rtol, task.estimates)
            criterion = OrAtRounding(Both(norm, error), error, tolerance, accepts_rounding)
        if keywords["backward_rtol"]:
            criterion = OrBackwardError(criterion, keywords["backward_rtol"])
        if task.min_iterations > 0:
            criterion = Both(criterion, AtLeast(task.min_iterations))
        self.criterion = criterion

    def badness(self, trial: Trial) -> float:
        """The larger relative residual, plain or scaled, and what rounding may hide of it."""
        plain, scaled = trial.relative, trial.scaled_relative
        if not self._has_solution:
            return plain
        if trial.progress.is_start or not scaled or not trial.is_at_rounding:
            return max(plain, scaled)
        hidden = EPSILON * trial.rows.norm(trial.terms) / self.scales.scaled_b_norm
        # Rounding in heavy rows swamps the plain residual.
        return (scaled if trial.rows.is_uneven else max(plain, scaled)) + hidden * (hidden > _RUN_OFF)

    def attainable(self, trial: Trial) -> str | None:
        """A tolerance that this x meets with room to spare, as a keyword."""
        relative = _ROOM * max(trial.norm / (self.reference or 1.0), EPSILON)
        return f"rtol=1e{math.ceil(math.log10(relative))}" if relative <= 0.1 else None
