"""Preconditioned conjugate gradients."""

from collections.abc import Iterator
from math import sqrt

from parcg.arrays import Vector
from parcg.methods.guards import Definiteness
from parcg.methods.system import Iterate, Step, System


def cg(system: System, x: Iterate, r: Vector) -> Iterator[Step]:
    """Hestenes and Stiefel 1952, formulas (3:1), preconditioned as in Shewchuk 1994, section 12.

    One vector holds z = M⁻¹r and Ap by turns.
    """
    p, z, beta = system.vector(), system.vector(), 0.0
    definite = Definiteness(system)
    _, rz = system.correct(r, 0.0, z)  # z = M⁻¹r
    while True:
        definite.of_preconditioner(rz)
        pAp = system.advance(x, p, z, beta)  # p = z + βp, z = Ap
        definite.of_matrix(pAp, z, rz, beta)
        alpha = rz / pAp
        x.step_later(alpha, p)  # x += αp
        rr, next_rz = system.correct(r, alpha, z)  # r −= αAp, z = M⁻¹r
        beta, rz = next_rz / rz, next_rz
        yield Step(sqrt(rr))
