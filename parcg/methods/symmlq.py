"""The method of orthogonal directions."""

from collections.abc import Iterator
from math import sqrt

from parcg.arrays import Vector
from parcg.kernels.vectors import combine
from parcg.methods.lanczos import lanczos
from parcg.methods.system import Iterate, Step, System


def symmlq(system: System, x: Iterate, r: Vector) -> Iterator[Step]:
    """The iterates of Fletcher 1976, formulas (5.19), in Paige and Saunders' stable form.

    The directions are orthogonal in the inner product of M, so in that norm the error never rises.
    An iterate's residual is known one Lanczos step after the iterate is.
    """
    w_bar, zeta, older_zeta = None, 0.0, 0.0
    for k in lanczos(system, r):
        if w_bar is None:
            w_bar, eta = k.z / k.beta, k.beta
        else:
            eta = -k.epsilon * older_zeta - k.delta * zeta
            r[:] = k.u
            along_next = -k.next_epsilon * zeta / k.next_beta if k.next_beta else 0.0
            rr = system.combine(along_next, k.next_u, eta / k.beta, r)
            yield Step(sqrt(rr))
        older_zeta, zeta = zeta, eta / k.gamma
        x.step(zeta * k.c, w_bar)  # the direction is c·w̄ + s·v, and s·v = z/γ
        x.step(zeta / k.gamma, k.next_z)
        combine(-k.c / k.next_beta if k.next_beta else 0.0, k.next_z, k.s, w_bar)
    yield Step(0.0)
