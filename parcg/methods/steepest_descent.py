"""Steepest descent."""

from collections.abc import Iterator
from math import sqrt

from parcg.arrays import Vector
from parcg.methods.guards import Definiteness
from parcg.methods.system import Iterate, Step, System


def steepest_descent(system: System, x: Iterate, r: Vector) -> Iterator[Step]:
    """Minimise along the preconditioned residual (Shewchuk 1994, equations 10-13)."""
    p, z, definite = system.vector(), system.vector(), Definiteness(system)
    _, rz = system.correct(r, 0.0, z)  # z = M⁻¹r
    while True:
        definite.of_preconditioner(rz)
        pAp = system.advance(x, p, z, 0.0)  # p = z, z = Ap
        definite.of_matrix(pAp, p, rz)
        alpha = rz / pAp
        x.step_later(alpha, p)
        rr, rz = system.correct(r, alpha, z)  # r −= αAp, z = M⁻¹r
        yield Step(sqrt(rr))
