"""Richardson's iteration."""

from collections.abc import Iterator
from math import sqrt

from parcg.arrays import Vector
from parcg.methods.system import Iterate, Step, System


def richardson(system: System, x: Iterate, r: Vector, *, damping: float = 1.0) -> Iterator[Step]:
    """x += ωM⁻¹r. With M = diag(A) this is the Jacobi method (Shewchuk 1994, section 5.2)."""
    z, q = system.vector(), system.vector()
    system.precondition(r, z)
    while True:
        x.step(damping, z)
        system.multiply(z, q)
        rr, _ = system.correct(r, damping, q)  # r −= ωAz, q = M⁻¹r
        z, q = q, z
        yield Step(sqrt(rr))
