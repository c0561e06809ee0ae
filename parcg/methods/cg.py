"""Preconditioned conjugate gradients."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any

from parcg.arrays import Vector
from parcg.methods.guards import Definiteness
from parcg.methods.smoothing import minimal_residual
from parcg.methods.system import Iterate, Step, System


def cg(
    system: System, x: Iterate, r: Vector, *, smoothed: bool = False, recompute: int = 0, **resumed: Any
) -> Iterator[Step]:
    """`recompute` replaces the recurred residual by the true one every so many iterations."""
    steps: Callable[..., Iterator[Step]] = partial(_recurrence, recompute=recompute, **resumed)
    return minimal_residual(steps, system, x, r) if smoothed else steps(system, x, r)


def _recurrence(
    system: System, x: Iterate, r: Vector, recompute: int = 0, p: Vector | None = None, beta: float = 0.0
) -> Iterator[Step]:
    """Hestenes and Stiefel 1952, formulas (3:1), preconditioned as in Shewchuk 1994, B3.

    One vector holds z = M⁻¹r and Ap by turns. `p` and `beta` resume a solve from a checkpoint.
    """
    p, z = system.vector() if p is None else p, system.vector()
    definite = Definiteness.of(system)
    _, rz = system.correct(r, 0.0, z)  # z = M⁻¹r
    for k in count(1):
        definite.of_preconditioner(rz)
        pAp = system.advance(x, p, z, beta)  # p = z + βp, z = Ap
        definite.of_matrix(pAp, p, rz, beta)
        alpha = rz / pAp
        x.step_later(alpha, p)  # x += αp
        if afresh := recompute and k % recompute == 0:
            system.residual(x.values, r)
            r /= x.unit
        rr, next_rz = system.correct(r, 0.0 if afresh else alpha, z)  # r −= αAp, z = M⁻¹r
        beta = next_rz / rz
        yield Step(rr**0.5, (alpha, beta, rz), p, z)
        rz = next_rz
