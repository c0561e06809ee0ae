"""An estimate of the error in each entry of x."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import Vector, power_of_two
from parcg.parallel.bases import project_out
from parcg.solver.problem import Problem
from parcg.solver.stop.trial import Scales, Trial


@dataclass
class Estimator:
    """Collective."""

    problem: Problem
    scales: Scales
    uses_preconditioner: bool
    """A user's M, or none, need not have A's scale. The sizes of the rows then stand in for it."""

    def error(self, trial: Trial) -> tuple[Vector, Vector | None]:
        """The largest of M⁻¹r, the secants and weakly joined regions' displacements; and the last alone.

        M⁻¹r shows what M sees, the secants what the iteration has found, and the regions what neither has.
        """
        progress = trial.progress
        z = self.inverse(trial.removable) if progress.preconditioned is None else progress.preconditioned
        estimate = abs(self.determined(z))
        for secant in progress.secants:
            np.maximum(estimate, abs(self.determined(secant)), out=estimate)
        of_regions = self.problem.weak_joins.error(trial, has_coarse_levels=bool(trial.system.M.levels))
        if of_regions is not None:
            np.maximum(estimate, of_regions, out=estimate)
        return estimate, of_regions

    def inverse(self, r: Vector) -> Vector:
        """About A⁻¹r."""
        system, rows = self.scales.system, self.scales.rows
        r = r.astype(system.dtype)
        if not self.uses_preconditioner:
            return rows.applied(r) * rows.units
        unit, z = power_of_two(system.norm(r)), system.vector()
        r /= unit  # M may work in single precision
        system.M.apply(r, z)
        z *= unit
        return z

    def determined(self, v: Vector) -> Vector:
        """A vector like x, without the part that the equations leave free."""
        problem = self.problem
        if problem.nullspace is not None or problem.unused is not None or problem.found_null:
            problem.constrain(v := v.copy(), None)
            project_out(problem.found_null, v, problem.A.columns)
        return v
