"""The operations that `System` fuses, taken apart so that no sum depends on the split."""

from collections.abc import Iterator
from contextlib import contextmanager

from parcg.arrays import Vector
from parcg.kernels.vectors import axpy, combine, xpay
from parcg.methods.system import Iterate, System


class ReproducibleSystem(System):
    def advance(self, x: Iterate, p: Vector, z: Vector, beta: float) -> float:
        values, alpha = x.hand_over()
        axpy(alpha, p, values)
        xpay(z, beta, p)
        self.multiply(p, z)
        return self.dots((p, z))[0]

    def correct(self, r: Vector, alpha: float, z: Vector) -> list[float]:
        axpy(-alpha, z, r)
        self.precondition(r, z)
        return self.dots((r, r), (r, z))

    def combine(self, a: float, x: Vector, b: float, y: Vector) -> float:
        combine(a, x, b, y)
        return self.dots((y, y))[0]

    @contextmanager
    def dots_meanwhile(self, *pairs: tuple[Vector, Vector]) -> Iterator[list[float]]:
        yield self.dots(*pairs)
