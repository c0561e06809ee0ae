"""The operations that `System` fuses, taken apart so that no sum depends on the split."""

from collections.abc import Callable, Sequence
from typing import Any

from parcg.arrays import Vector
from parcg.kernels.vectors import axpy, combine, xpay
from parcg.matrix.linear_map import ParOperator
from parcg.methods.preconditioner import Preconditioner
from parcg.methods.system import Iterate, System
from parcg.parallel.exact import ExactLayout


class ReproducibleSystem(System):
    def advance(self, x: Iterate, p: Vector, z: Vector, beta: float) -> float:
        values, alpha = x.hand_over()
        axpy(alpha, p, values)
        xpay(z, beta, p)
        self.multiply(p, z)
        return self.dots((p, z))[0]

    def correct(self, r: Vector, alpha: float, z: Vector) -> Sequence[float]:
        axpy(-alpha, z, r)
        self.precondition(r, z)
        return self.dots((r, r), (r, z))

    def combine(self, a: float, x: Vector, b: float, y: Vector) -> float:
        combine(a, x, b, y)
        return self.dots((y, y))[0]

    @property
    def divisors(self) -> None:
        return None

    def sweep(
        self, x: Iterate, r: Vector, vectors: tuple[Vector, ...], alpha: float, beta: float
    ) -> Sequence[float]:
        p, s, z, w = vectors
        xpay(z, beta, p)
        xpay(w, beta, s)
        x.step(alpha, p)
        axpy(-alpha, s, r)
        self.precondition(r, z)
        self.multiply(z, w)
        return self.dots((r, r), (r, z), (z, w))

    def predict(
        self, x: Iterate, r: Vector, vectors: tuple[Vector, ...], alpha: float, beta: float
    ) -> Callable[[], Sequence[float]]:
        z, p, s, Ms, w, Mw, u, Mu = vectors
        x.step(alpha, p)
        for change, vector in ((s, r), (Ms, z), (u, w), (Mu, Mw)):
            axpy(-alpha, change, vector)
        for new, direction in ((z, p), (w, s), (Mw, Ms)):
            xpay(new, beta, direction)
        return self.dots((r, r), (r, z), (p, s), (r, Ms), (s, Ms)).copy


def system_for(
    A: ParOperator,
    M: Preconditioner,
    b: Vector,
    memory: dict[Any, Any] | None = None,
    runs_only_kernels: bool = False,
) -> System:
    """The kind of `System` that A's layout calls for."""
    kind = ReproducibleSystem if isinstance(A.rows, ExactLayout) else System
    return kind(A, M, b, {} if memory is None else memory, runs_only_kernels)
