"""The minimum residual method."""

from collections.abc import Iterator
from math import sqrt

from parcg.arrays import Vector
from parcg.kernels.vectors import combine_three
from parcg.methods.lanczos import lanczos
from parcg.methods.system import Iterate, Step, System


def minres(system: System, x: Iterate, r: Vector) -> Iterator[Step]:
    """The iterates of Fletcher 1976, section 4, in Paige and Saunders' stable form.

    They minimise the residual in the norm of M⁻¹. r is carried along for its 2-norm.
    """
    w, older_w, phi = system.vector(), system.vector(), None
    for k in lanczos(system, r):
        phi = k.beta if phi is None else phi  # the residual's norm
        combine_three(1 / (k.beta * k.gamma), k.z, -k.delta / k.gamma, w, -k.epsilon / k.gamma, older_w)
        w, older_w = older_w, w
        x.step(k.c * phi, w)
        rr = system.combine(-k.c * phi / k.gamma, k.next_u, k.s * k.s, r)
        phi *= k.s
        yield Step(sqrt(rr))
