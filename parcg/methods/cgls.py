"""Conjugate gradients for least squares."""

from collections.abc import Iterator
from math import inf, sqrt

from parcg.arrays import Vector
from parcg.kernels.vectors import axpy, xpay
from parcg.methods.guards import Breakdown, Definiteness
from parcg.methods.system import Iterate, Step, System
from parcg.reason import Reason


def cgls(system: System, x: Iterate, r: Vector) -> Iterator[Step]:
    """Hestenes and Stiefel 1952, formulas (10:2): CG on AᴴAx = Aᴴb without forming AᴴA, and M ≈ AᴴA."""
    s, z, p, q = system.vector(), system.vector(), system.vector(), system.row_vector()
    definite = Definiteness(system, blame_matrix=False)
    system.multiply(r, s, adjoint=True)
    _, sz = system.correct(s, 0.0, p)  # p = M⁻¹s
    gain = 0.0  # the square of the preconditioned A's norm, as far as the steps have shown it
    while True:
        definite.of_preconditioner(sz)
        system.multiply(p, q)
        (qq,) = system.dots((q, q))
        if not 0 < qq < inf:
            raise Breakdown(Reason.BREAKDOWN, qq)
        alpha = sz / qq
        x.step(alpha, p)
        axpy(-alpha, q, r)
        system.multiply(r, s, adjoint=True)
        system.precondition(s, z)
        rr, next_sz = system.dots((r, r), (s, z))
        xpay(z, next_sz / sz, p)
        sz = next_sz
        gain = max(gain, 1 / abs(alpha))
        yield Step(sqrt(rr), cosine=sqrt(abs(sz) / gain / rr) if rr else 0.0)
