"""The conditions under which a recurrence can go on. They use global scalars, so all ranks agree."""

import math

import numpy as np

from parcg.arrays import Vector
from parcg.methods.system import System
from parcg.parallel.noise import random_vector
from parcg.reason import Reason

SINGULAR = 1e-14
"""A ratio of two Rayleigh quotients below which the smaller is rounding."""


class Breakdown(Exception):
    """The recurrence cannot go on. The driver checks x, and may start afresh from it."""

    def __init__(self, reason: Reason, culprit: complex = 0.0) -> None:
        self.reason = reason if np.isfinite(culprit) else Reason.NOT_FINITE


class Definiteness:
    """Watches that A and M each keep one sign. Either sign will do."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._sign_of_A = self._sign_of_M = 0.0
        self._least, self._greatest, self._length = math.inf, 0.0, 0.0

    def of_preconditioner(self, rz: float) -> None:
        """Check r·M⁻¹r."""
        self._sign_of_M = self._sign_of_M or math.copysign(1.0, rz)
        if not 0 < self._sign_of_M * rz < math.inf:
            blame_A = self._system.inverse.from_matrix
            raise Breakdown(Reason.INDEFINITE_MATRIX if blame_A else Reason.INDEFINITE_PRECONDITIONER, rz)

    def of_matrix(self, pAp: float, p: Vector, rz: float, beta: float = 0.0) -> None:
        """Check p·Ap for p = z + βp, and that no direction so far has been a null vector of A."""
        if self._least < SINGULAR * self._greatest:
            raise Breakdown(Reason.INCONSISTENT)
        self._length = abs(rz) + beta * beta * self._length  # p·Mp, as r is orthogonal to the last p
        self._sign_of_A = self._sign_of_A or math.copysign(1.0, pAp)
        if not 0 < self._sign_of_A * pAp < math.inf:
            # The sign of a curvature that is only rounding means nothing, now or at an earlier step.
            singular = self._least < SINGULAR * abs(pAp) / self._length or (
                math.isfinite(pAp) and is_null(self._system, p)
            )
            raise Breakdown(Reason.INCONSISTENT if singular else Reason.INDEFINITE_MATRIX, pAp)
        quotient = abs(pAp) / self._length
        if quotient < self._least:
            self._least = quotient
        if quotient > self._greatest:
            self._greatest = quotient


def is_null(system: System, v: Vector) -> bool:
    """Whether Av is negligible, with A scaled to a unit diagonal if it can be. For diagnosis: it is slow."""
    A, image = system.A, system.vector()
    unscaled = A.diagonal is None or A.rows._team.any(not A.diagonal.all())
    roots = 1.0 if unscaled or A.diagonal is None else np.sqrt(abs(A.diagonal))
    gains = []
    for probe in (v, (random_vector(A.columns) / roots).astype(v.dtype)):
        system.multiply(probe, image)
        gains.append(system.norm(image / roots) / (system.norm(probe * roots) or 1.0))
    return gains[0] <= 10 * math.sqrt(SINGULAR) * gains[1]
