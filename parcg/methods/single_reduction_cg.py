"""Conjugate gradients with one Allreduce an iteration."""

from collections.abc import Iterator
from math import sqrt

from parcg.arrays import Vector
from parcg.kernels.vectors import axpy, xpay
from parcg.methods.guards import Definiteness
from parcg.methods.system import Iterate, Step, System


def single_reduction_cg(system: System, x: Iterate, r: Vector) -> Iterator[Step]:
    """Chronopoulos and Gear 1989: s = Ap and p·Ap follow by recurrence from w = Az and z·w."""
    p, s, z, w = (system.vector() for _ in range(4))
    definite = Definiteness(system)
    system.precondition(r, z)
    system.multiply(z, w)
    (rz, pAp), beta = system.dots((r, z), (z, w)), 0.0
    while True:
        xpay(z, beta, p)
        xpay(w, beta, s)
        definite.of_preconditioner(rz)
        if definite.has_drifted(pAp, p):
            return
        definite.of_matrix(pAp, p, rz, beta)
        alpha = rz / pAp
        x.step(alpha, p)
        axpy(-alpha, s, r)
        system.precondition(r, z)
        system.multiply(z, w)
        rr, next_rz, zw = system.dots((r, r), (r, z), (z, w))
        beta = next_rz / rz
        yield Step(sqrt(rr), (alpha, beta, rz))
        rz, pAp = next_rz, zw - beta * next_rz / alpha
