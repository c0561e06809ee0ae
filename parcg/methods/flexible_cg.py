"""Conjugate gradients with coefficients that suit a preconditioner which varies."""

from collections.abc import Iterator
from math import sqrt

from parcg.arrays import Vector
from parcg.kernels.vectors import axpy, xpay
from parcg.methods.guards import Definiteness
from parcg.methods.system import Iterate, Step, System


def flexible_cg(system: System, x: Iterate, r: Vector) -> Iterator[Step]:
    """Hestenes and Stiefel 1952, formulas (3:2), which enforce p·r = 0 and p·Ap = 0 from step to step.

    As Ap is the change in r over α, this β is also that of their (19:2').
    """
    p, z, q, definite = system.vector(), system.vector(), system.vector(), Definiteness(system)
    system.precondition(r, p)
    beta = 0.0
    while True:
        system.multiply(p, q)
        pr, pAp = system.complex_dots((p, r), (p, q))
        definite.of_preconditioner(pr.real)
        definite.of_matrix(pAp.real, p, pr.real, abs(beta))
        alpha = pr / pAp.real
        x.step(alpha, p)
        axpy(-alpha, q, r)
        system.precondition(r, z)
        rr, qz = system.complex_dots((r, r), (q, z))
        beta = -qz / pAp.real
        xpay(z, beta, p)
        yield Step(sqrt(rr.real))
