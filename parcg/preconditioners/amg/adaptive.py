"""Find the near null vector of a rescaled diffusion matrix, by adaptive smoothed aggregation.

Such a matrix is nearly an M-matrix, so A⁻¹ times a positive vector is positive and nearly null. A rough
hierarchy approximates that product, from which a better hierarchy is made.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from parcg.arrays import Vector
from parcg.methods.cg import cg
from parcg.methods.krylov import Krylov, Until
from parcg.methods.preconditioner import Preconditioner
from parcg.methods.spectrum import least_ritz_value
from parcg.preconditioners.amg.gauss_seidel import GaussSeidel
from parcg.preconditioners.amg.level import Level, LevelOperator

Built = TypeVar("Built", bound=Preconditioner)


@dataclass(frozen=True)
class AdaptiveParameters:
    """How the near null vector is improved, and for how long."""

    sweeps: int = 4
    """The Gauss-Seidel sweeps on Ax = 0 that smooth each new vector."""
    cg_steps: int = 4
    """The CG steps that test a hierarchy. Their iterate is the next vector."""
    sufficient: float = 0.2
    """A hierarchy is kept if the least Ritz value of M⁻¹A reaches this. The largest eigenvalue is 1."""
    improvements: int = 2
    """The most times that the hierarchy is made again."""


def adapted(
    level: Level, build: Callable[[Level], Built], mode: Vector | None, parameters: AdaptiveParameters
) -> tuple[Built, Vector]:
    """A real scalar level's hierarchy, and the mode that it is built on. `mode` is a guess. Collective.

    Modes are in the scaled unknowns, so the result does not depend on how the matrix was scaled.
    """
    A, zero, ones = LevelOperator(level), np.zeros(level.A.height), np.ones(level.A.height)
    smoother = GaussSeidel(level.with_mode(ones))

    def relaxed(x: Vector) -> Vector:
        smoother.x[:] = x
        for _ in range(parameters.sweeps):
            smoother.postsmooth(zero)
        return smoother.x.copy()

    mode = relaxed(ones) if mode is None else mode
    for _ in range(parameters.improvements):
        hierarchy = build(level.with_mode(mode))
        x, steps = Krylov(A, cg, hierarchy, Until(parameters.cg_steps)).solve(mode)
        if least_ritz_value(steps) >= parameters.sufficient:
            return hierarchy, mode
        del hierarchy  # lowers the peak of memory
        mode = relaxed(abs(x))
    return build(level.with_mode(mode)), mode
