"""Residual smoothing: from a method's iterates, others whose residual never rises."""

from collections.abc import Callable, Iterator
from math import sqrt

from parcg.arrays import Vector, aligned_copy
from parcg.kernels.vectors import axpy, xpay
from parcg.methods.system import Iterate, Step, System


def minimal_residual(
    method: Callable[..., Iterator[Step]], system: System, x_bar: Iterate, r_bar: Vector
) -> Iterator[Step]:
    """Hestenes and Stiefel 1952, section 7: the point of least residual between x̄ and the next x.

    Their weights rest on orthogonal residuals. Measuring the weight gives the same points, and keeps
    the residual from rising despite rounding or a preconditioner.
    """
    x, r, gap = Iterate(aligned_copy(x_bar.values), x_bar.unit), aligned_copy(r_bar), system.vector()
    for _ in method(system, x, r):
        gap[:] = r_bar
        xpay(r, -1.0, gap)
        along, length = system.dots((r_bar, gap), (gap, gap))
        weight = -along / length if length else 0.0
        rr = system.combine(weight, gap, 1.0, r_bar)
        gap[:] = x_bar.values
        xpay(x.values, -1.0, gap)
        axpy(weight, gap, x_bar.values)
        yield Step(sqrt(rr))
