"""Conjugate gradients with one Allreduce an iteration."""

from collections.abc import Iterator
from math import sqrt

from parcg.arrays import Vector
from parcg.methods.guards import Definiteness
from parcg.methods.system import Iterate, Step, System


def single_reduction_cg(system: System, x: Iterate, r: Vector) -> Iterator[Step]:
    """Chronopoulos and Gear 1989: s = Ap and p·Ap follow by recurrence from w = Az and z·w."""
    p, _, z, w = vectors = tuple(system.vector() for _ in range(4))
    definite, beta = Definiteness(system), 0.0
    _, rz, pAp = system.sweep(x, r, vectors, 0.0, beta)  # z = M⁻¹r, w = Az

    def direction() -> Vector:
        return z + beta * p

    while True:
        definite.of_preconditioner(rz)
        if definite.has_drifted(pAp, direction):
            return
        definite.of_matrix(pAp, direction, rz, beta)
        alpha = rz / pAp
        # p = z + βp, s = w + βs, x += αp, r −= αs, z = M⁻¹r, w = Az
        rr, next_rz, zw = system.sweep(x, r, vectors, alpha, beta)
        beta = next_rz / rz
        yield Step(sqrt(rr), (alpha, beta, rz))
        rz, pAp = next_rz, zw - beta * next_rz / alpha
