"""The conditions under which a recurrence can go on. They use global scalars, so all ranks agree."""

import math
from collections.abc import Callable

import numpy as np

from parcg.arrays import COLUMNS, Vector
from parcg.methods.system import System
from parcg.parallel.noise import random_vector
from parcg.reason import Reason

SINGULAR = 1e-14
"""A ratio of two Rayleigh quotients below which the smaller is rounding."""
NULL = 1e-6
"""‖Av‖ for a null vector, beside that for a random one. It is about the root of `SINGULAR`."""


Direction = Vector | Callable[[], Vector]
"""A search direction, or a function that forms it, since only a failure needs it."""


class Breakdown(Exception):
    """The recurrence cannot go on. The stage verifies x, and may restart from it.

    `INCONSISTENT` is only a suspicion here, since a method sees M⁻¹A and not A itself.
    """

    def __init__(self, reason: Reason, culprit: complex = 0.0) -> None:
        self.reason = reason if np.isfinite(culprit) else Reason.NOT_FINITE


class Definiteness:
    """Watches that A and M each keep one sign. Either sign will do."""

    def __init__(self, system: System, blame_matrix: bool = True) -> None:
        """With `blame_matrix`, an indefinite M that was built from A is reported as an indefinite A."""
        self._system, self._blame_A = system, blame_matrix and system.M.from_matrix
        self._sign_of_A = self._sign_of_M = 0.0
        self._least, self._greatest, self._length = math.inf, 0.0, 0.0

    @staticmethod
    def of(system: System) -> "Definiteness":
        """A block of columns must go on if one breaks down, so its caller watches each one's coefficients."""
        return (_Unwatched if system.dtype == COLUMNS else Definiteness)(system)

    def of_preconditioner(self, rz: float) -> float:
        """Check r·M⁻¹r, and return its sign."""
        self._sign_of_M = sign = self._sign_of_M or math.copysign(1.0, rz)
        if not 0.0 < sign * rz < math.inf:
            raise Breakdown(
                Reason.INDEFINITE_MATRIX if self._blame_A else Reason.INDEFINITE_PRECONDITIONER, rz
            )
        return self._sign_of_M

    def has_drifted(self, pAp: float, p: Direction) -> bool:
        """Whether a p·Ap from a recurrence has the wrong sign where the true one has not."""
        if not self._sign_of_A or not self._sign_of_A * pAp <= 0:
            return False
        p = p() if callable(p) else p
        self._system.multiply(p, Ap := self._system.vector())
        return self._sign_of_A * self._system.dots((p, Ap))[0] > 0 or not self._system.norm(p)

    def of_matrix(self, pAp: float, p: Direction, rz: float, beta: float = 0.0) -> None:
        """Check p·Ap for p = z + βp, and that no direction so far has been a null vector of A."""
        if self._least < SINGULAR * self._greatest:
            raise Breakdown(Reason.INCONSISTENT)
        self._length = abs(rz) + beta * beta * self._length  # p·Mp, as r is orthogonal to the last p
        self._sign_of_A = self._sign_of_A or math.copysign(1.0, pAp)
        if not 0 < self._sign_of_A * pAp < math.inf:
            # The sign of a curvature that is only rounding means nothing, now or at an earlier step.
            singular = self._least < SINGULAR * abs(pAp) / self._length or (
                math.isfinite(pAp) and is_null(self._system, p() if callable(p) else p)
            )
            raise Breakdown(Reason.INCONSISTENT if singular else Reason.INDEFINITE_MATRIX, pAp)
        quotient = abs(pAp) / self._length
        if quotient < self._least:
            self._least = quotient
        if quotient > self._greatest:
            self._greatest = quotient


class _Unwatched(Definiteness):
    def of_preconditioner(self, rz: float) -> float:
        return 1.0

    def of_matrix(self, pAp: float, p: Direction, rz: float, beta: float = 0.0) -> None:
        pass


def is_null(system: System, v: Vector, strictly: bool = False) -> bool:
    """Whether Av is negligible, and `strictly`, v·Av no more than rounding. For diagnosis: it is slow.

    A is scaled to a unit diagonal if it can be: on both sides, or if it is unsymmetric, by rows.
    """
    A, image = system.A, system.vector()
    sizes = abs(A.diagonal) if A.diagonal is not None and A.has_full_diagonal() else 1.0
    left, right = (np.sqrt(sizes),) * 2 if A.asymmetry is None else (sizes, 1.0)
    gains = []
    with np.errstate(all="ignore"):
        for probe in ((random_vector(A.columns) / right).astype(v.dtype), v):
            probe = probe / system.norm(probe * right)
            system.multiply(probe, image)
            gains.append(system.norm(image / left))
        (curvature,) = system.complex_dots((probe * right, image / left))
    return gains[1] <= NULL * gains[0] and (not strictly or abs(curvature) <= SINGULAR * gains[0])
