"""Conjugate gradients that step over a direction of little or no curvature."""

from collections.abc import Iterator
from math import inf, sqrt

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.vectors import axpy, combine, combine_three
from parcg.methods.guards import Breakdown, Definiteness
from parcg.methods.system import Iterate, Step, System
from parcg.reason import Reason

_GROWTH = 100.0
_MU = 0.5


def hyperbolic_cg(system: System, x: Iterate, r: Vector) -> Iterator[Step]:
    """Fletcher 1976, formulas (3.3), with s = r/α − Ap and t = M⁻¹s.

    The double step is taken if a single one would raise the residual's norm tenfold, and |μ| < 1/2, so
    that the 2×2 pivot is the safer one. It counts as one iteration.
    """
    p, q, s, t, At = (system.vector() for _ in range(5))
    definite = Definiteness(system, blame_matrix=False)
    _, rz = system.correct(r, 0.0, p)  # p = M⁻¹r
    while True:
        definite.of_preconditioner(rz)
        system.multiply(p, q)
        (pAp,) = system.dots((p, q))
        pivot = pAp / rz  # 1/α
        np.multiply(r, pivot, out=s)
        t[:] = q
        ss, st = system.correct(s, 1.0, t)  # s −= Ap, t = M⁻¹s
        if ss:
            definite.of_preconditioner(st)
        mu = inf
        if st / rz > _GROWTH * pivot * pivot:
            system.multiply(t, At)
            curvature = system.dots((t, At))[0] / st
            mu = pivot * curvature * rz / st
        if abs(mu) < _MU:
            length = -rz / st / (1 - mu)  # (3.3b)
            x.step(length * curvature, p)
            x.step(length, t)
            axpy(curvature, q, At)
            rr, next_rz = system.correct(r, length, At)  # now At = M⁻¹r
            combine_three(1.0, At, next_rz / rz * pAp / st, t, next_rz / rz, p)  # (3.3d)
        elif pivot:
            x.step(1 / pivot, p)
            np.divide(s, pivot, out=r)
            rr, next_rz = ss / pivot / pivot, st / pivot / pivot
            combine(1 / pivot, t, next_rz / rz, p)
        else:
            raise Breakdown(Reason.INCONSISTENT, ss)  # Ap = 0
        rz = next_rz
        yield Step(sqrt(rr))
