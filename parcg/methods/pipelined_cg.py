"""Conjugate gradients with one Iallreduce an iteration, hidden behind the products."""

from collections.abc import Iterator
from itertools import count
from math import sqrt

from parcg.arrays import EPSILON, Vector
from parcg.methods.guards import Definiteness
from parcg.methods.system import Iterate, Step, System

RECOMPUTE = 4  # iterations. The rounding errors in w then have no time to grow
_LEAST_RESIDUAL = 16 * EPSILON  # of the first. Unlike CG's, the recursive residual may stall below this
_LEAST_GAIN = 0.99  # an iteration that leaves more of r·r there has stalled


def pipelined_cg(system: System, x: Iterate, r: Vector) -> Iterator[Step]:
    """Chen and Carson's pipelined predict-and-recompute CG (arXiv:1905.01549).

    With z = M⁻¹r, s = Ap, w = Az and u = AM⁻¹s, a name that starts with M is M⁻¹ times that vector.
    r·z and w are each predicted, to get on, and then recomputed, which keeps the accuracy of CG. For w
    that takes a second product and preconditioning, so it is done only every few iterations.
    """
    z, p, _, Ms, w, Mw, u, Mu = vectors = tuple(system.vector() for _ in range(8))
    definite = Definiteness(system)
    alpha = beta = last_rz = last_rr = 0.0
    keeps_all = system.divisors is None
    exhausted = (_LEAST_RESIDUAL * system.norm(r)) ** 2
    system.precondition(r, z)
    system.multiply(z, w)
    system.precondition(w, Mw)
    for k in count(1):
        sums = system.predict(x, r, vectors, alpha, beta)  # x, r, z, w and Mw by α, then p, s and Ms by β
        try:
            system.multiply(Ms, u)
            if keeps_all:
                system.precondition(u, Mu)
            if k % RECOMPUTE == 0:
                if not keeps_all:
                    system.precondition(r, z)
                system.multiply(z, w)
                if keeps_all:
                    system.precondition(w, Mw)
        finally:
            rr, rz, pAp, rMs, sMs = sums()
        if alpha:
            yield Step(sqrt(rr), system.unbalanced(alpha, abs(rz / last_rz), last_rz))
            has_stalled = rr < exhausted and not rr < _LEAST_GAIN * last_rr
            if has_stalled or not rz / last_rz > 0:  # the recurrences hold only rounding error by now
                return
        definite.of_preconditioner(rz)
        if definite.has_drifted(pAp, p):
            return
        definite.of_matrix(pAp, p, rz, beta)
        alpha, last_rz, last_rr = rz / pAp, rz, rr
        beta = (rz - 2 * alpha * rMs + alpha * (alpha * sMs)) / rz
