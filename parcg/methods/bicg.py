"""Biconjugate gradients."""

from collections.abc import Iterator
from math import inf, sqrt

from parcg.arrays import Vector, aligned_copy
from parcg.kernels.vectors import axpy, xpay
from parcg.methods.guards import Breakdown
from parcg.methods.system import Iterate, Step, System
from parcg.reason import Reason


def bicg(system: System, x: Iterate, r: Vector) -> Iterator[Step]:
    """Fletcher 1976, formulas (5.1). The barred vectors follow the same recurrence with Aᴴ and M⁻ᴴ."""
    r_bar = aligned_copy(r)
    p, p_bar, q, q_bar = (system.vector() for _ in range(4))
    system.precondition(r, p)
    system.precondition(r_bar, p_bar, adjoint=True)
    (rho,) = system.complex_dots((r_bar, p))
    while True:
        system.multiply(p, q)
        system.multiply(p_bar, q_bar, adjoint=True)
        (pAp,) = system.complex_dots((p_bar, q))
        if not (0 < abs(rho) < inf and 0 < abs(pAp) < inf):
            raise Breakdown(Reason.BREAKDOWN, rho + pAp)
        alpha = rho / pAp
        x.step(alpha, p)
        axpy(-alpha, q, r)
        axpy(-alpha.conjugate(), q_bar, r_bar)
        system.precondition(r, q)
        system.precondition(r_bar, q_bar, adjoint=True)
        rr, next_rho = system.complex_dots((r, r), (r_bar, q))
        beta, rho = next_rho / rho, next_rho
        xpay(q, beta, p)
        xpay(q_bar, beta.conjugate(), p_bar)
        yield Step(sqrt(rr.real))
