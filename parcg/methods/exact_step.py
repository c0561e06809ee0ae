"""The one step that exact factors need."""

from collections.abc import Iterator

from parcg.arrays import Vector
from parcg.methods.system import Iterate, Step, System


def exact_step(system: System, x: Iterate, r: Vector, correction: Vector | None) -> Iterator[Step]:
    """x += M⁻¹r. `correction` is that step, if it was found together with those of other columns."""
    z, q = system.vector(), system.vector()
    if correction is None:
        system.precondition(r, z)
        z *= system.size_of_A * system.size_of_M
    else:
        z[:] = correction / x.unit
    x.step(1.0, z)
    system.multiply(z, q)
    yield Step(system.combine(-1.0, q, 1.0, r) ** 0.5)
