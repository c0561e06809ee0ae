"""Conjugate gradients with one Iallreduce an iteration, hidden behind the products."""

from collections.abc import Iterator
from math import sqrt

from parcg.arrays import Vector
from parcg.kernels.vectors import axpy, xpay
from parcg.methods.guards import Definiteness
from parcg.methods.system import Iterate, Step, System


def pipelined_cg(system: System, x: Iterate, r: Vector) -> Iterator[Step]:
    """Chen and Carson's pipelined predict-and-recompute CG (arXiv:1905.01549).

    With z = M⁻¹r, s = Ap, w = Az and u = AM⁻¹s, a name that starts with M is M⁻¹ times that vector.
    r·z and w are each predicted, to get on, and then recomputed, which keeps the accuracy of CG at
    the price of a second product and preconditioning.
    """
    z, p, s, Ms, w, Mw, u, Mu = (system.vector() for _ in range(8))
    definite, alpha, beta, last_rz = Definiteness(system), 0.0, 0.0, 0.0
    system.precondition(r, z)
    system.multiply(z, w)
    system.precondition(w, Mw)
    while True:
        xpay(z, beta, p)
        xpay(w, beta, s)
        xpay(Mw, beta, Ms)
        with system.dots_meanwhile((r, r), (r, z), (p, s), (r, Ms), (s, Ms)) as sums:
            system.multiply(Ms, u)
            system.precondition(u, Mu)
            system.multiply(z, w)
            system.precondition(w, Mw)
        rr, rz, pAp, rMs, sMs = sums
        if alpha:
            yield Step(sqrt(rr), system.unbalanced(alpha, abs(rz / last_rz), last_rz))
            if not rz / last_rz > 0:  # z is a recurrence, and may be rounding by now
                return
        definite.of_preconditioner(rz)
        if definite.has_drifted(pAp, p):
            return
        definite.of_matrix(pAp, p, rz, beta)
        alpha, last_rz = rz / pAp, rz
        x.step(alpha, p)
        for change, vector in ((s, r), (Ms, z), (u, w), (Mu, Mw)):
            axpy(-alpha, change, vector)
        beta = (rz - 2 * alpha * rMs + alpha * (alpha * sMs)) / rz
