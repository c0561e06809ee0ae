"""The conditions under which a recurrence can go on. They use global scalars, so all ranks agree."""

import math

from parcg.arrays import Vector
from parcg.methods.system import System
from parcg.reason import Reason

SINGULAR = 1e-14
"""A ratio of two Rayleigh quotients below which the smaller is rounding."""


class Breakdown(Exception):
    """The recurrence cannot go on. The driver checks x, and may start afresh from it."""

    def __init__(self, reason: Reason) -> None:
        self.reason = reason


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
            self._fail(rz, Reason.INDEFINITE_MATRIX if blame_A else Reason.INDEFINITE_PRECONDITIONER)

    def of_matrix(self, pAp: float, Ap: Vector, rz: float, beta: float = 0.0) -> None:
        """Check p·Ap for p = z + βp, and that no direction so far has been a null vector of A."""
        if self._least < SINGULAR * self._greatest:
            raise Breakdown(Reason.INCONSISTENT)
        self._length = abs(rz) + beta * beta * self._length  # p·Mp, as r is orthogonal to the last p
        quotient = abs(pAp) / self._length
        self._least, self._greatest = min(self._least, quotient), max(self._greatest, quotient)
        self._sign_of_A = self._sign_of_A or math.copysign(1.0, pAp)
        if not 0 < self._sign_of_A * pAp < math.inf:
            singular = self._least < SINGULAR * self._greatest
            if pAp == 0:  # a null vector, unless positive and negative parts have cancelled
                singular = self._system.norm(Ap) == 0
            self._fail(pAp, Reason.INCONSISTENT if singular else Reason.INDEFINITE_MATRIX)

    @staticmethod
    def _fail(value: float, reason: Reason) -> None:
        raise Breakdown(reason if math.isfinite(value) else Reason.NOT_FINITE)
