"""Conjugate directions, by Gram-Schmidt conjugation."""

from collections.abc import Iterator
from math import inf, sqrt
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.vectors import axpy
from parcg.methods.guards import SINGULAR, Breakdown, is_null
from parcg.methods.system import Iterate, Step, System
from parcg.reason import Reason


class _Kept:
    """Directions p with |p·Ap| = 1, and Ap for each. When there is no more room, the last is replaced."""

    def __init__(self, system: System, room: int) -> None:
        self.p, self.Ap = np.empty((2, room, system.A.rows.count), system.dtype)
        self.count, self.sign, self.given_used, self._mpi = 0, 0.0, 0, system.mpi

    def weights(self, vectors: Vector, v: Vector) -> Vector:
        """The inner product of v with each of `p` or of `Ap`, over the sign of A."""
        return self.sign * self._mpi.sum_array((vectors[: self.count] @ v.conj()).conj())

    def add(self, p: Vector, Ap: Vector, pAp: float) -> None:
        self.count, self.sign = min(self.count + 1, len(self.p)), np.sign(pAp)
        self.p[self.count - 1], self.Ap[self.count - 1] = p / sqrt(abs(pAp)), Ap / sqrt(abs(pAp))


def conjugate_directions(
    system: System, x: Iterate, r: Vector, *, directions: Any = (), keep: int = 100
) -> Iterator[Step]:
    """Hestenes and Stiefel 1952, sections 4 and 11: conjugate `directions`, and after them M⁻¹r.

    Up to `keep` are kept, and the first step of a later solve is over them all, by formula (3:5).
    """
    room = max(1, min(max(keep, len(directions)), system.A.rows.size))
    kept = system.memory.get(system.dtype) or _Kept(system, room)
    system.memory[system.dtype], p, q = kept, system.vector(), system.vector()
    if kept.count:
        weights = kept.weights(kept.p, r)
        x.step(1.0, weights @ kept.p[: kept.count])
        r -= weights @ kept.Ap[: kept.count]
        yield Step(system.norm(r))
    greatest = 0.0  # of the Rayleigh quotients
    while kept.count < system.A.rows.size:  # beyond that, only a restart can do better
        if given := kept.given_used < len(directions):
            p[:] = directions[kept.given_used] / (system.norm(directions[kept.given_used]) or 1.0)
            kept.given_used += 1
        else:
            system.precondition(r, p)
        before = system.norm(p)
        for _ in range(2):  # the second pass removes the rounding of the first
            p -= kept.weights(kept.Ap, p) @ kept.p[: kept.count]
        system.multiply(p, q)
        pr, pAp, pp = system.complex_dots((p, r), (p, q), (p, p))
        if sqrt(pp.real) <= 1e-13 * before:  # nothing is new in it
            if given:
                continue
            return
        quotient = abs(pAp) / pp.real
        greatest = max(greatest, quotient)
        if quotient < 100 * SINGULAR * greatest and is_null(system, p, strictly=True):
            raise Breakdown(Reason.INCONSISTENT)
        if not 0 < (kept.sign or np.sign(pAp.real)) * pAp.real < inf:
            raise Breakdown(Reason.INCONSISTENT if is_null(system, p) else Reason.INDEFINITE_MATRIX, pAp)
        if pr == 0 and not given:
            raise Breakdown(Reason.INDEFINITE_PRECONDITIONER)
        x.step(pr / pAp.real, p)
        axpy(-pr / pAp.real, q, r)
        kept.add(p, q, pAp.real)
        yield Step(system.norm(r))
