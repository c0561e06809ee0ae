"""What a method works with: the operations of the papers, on distributed vectors."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector, zeros
from parcg.kernels.vectors import axpy
from parcg.matrix.linear_map import Action
from parcg.preconditioners.base import Inverse


class Step(NamedTuple):
    """What a method reports after an iteration."""

    residual_norm: float
    beta: float = 0.0
    direction: Vector | None = None
    """From a method that can go on from x and r, given this as `p` and given `beta`."""


class Iterate:
    """The approximate solution x.

    Methods work on the residual divided by `unit`, which keeps its squares in range, so their steps
    are multiplied by it. A step may be put off, to be taken in the same sweep as the next product.
    """

    def __init__(self, values: Vector) -> None:
        self.unit = 1.0
        self._values, self._length, self._direction = values, 0.0, values

    def step_later(self, alpha: float, p: Vector) -> None:
        """x += αp, by the time that `System.advance` changes p or anybody reads x."""
        self._length, self._direction = alpha * self.unit, p

    def hand_over(self) -> tuple[Vector, float]:
        """The entries of x and the length of the step put off, which the caller must take."""
        length, self._length = self._length, 0.0
        return self._values, length

    @property
    def values(self) -> Vector:
        """The entries of x, up to date."""
        if self._length:
            axpy(self._length, self._direction, self._values)
        self._length, self._direction = 0.0, self._values
        return self._values


class System:
    """A and M⁻¹. Scalars that come back are global, and each call makes at most one Allreduce."""

    def __init__(self, A: Action, inverse: Inverse, dtype: np.dtype) -> None:
        self.A, self.inverse, self.dtype = A, inverse.for_type(dtype), dtype
        self.product_seconds = self.preconditioner_seconds = 0.0
        self._sums = A.rows._team.sums

    def vector(self) -> Vector:
        """A new zero vector like x."""
        return zeros(self.A.columns._count, self.dtype)

    def norm(self, v: Vector) -> float:
        return self.A.rows.norm(v)

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        """y = Ax."""
        started = perf_counter()
        self.A.multiply(x, y, exactly)
        self.product_seconds += perf_counter() - started

    def advance(self, x: Iterate, p: Vector, z: Vector, beta: float) -> float:
        """p = z + βp, then z = Ap. Returns p·Ap."""
        started = perf_counter()
        pAp = self.A.advance(*x.hand_over(), p, z, beta)
        self.product_seconds += perf_counter() - started
        return self._sums(pAp)[0]

    def correct(self, r: Vector, alpha: float, z: Vector) -> list[float]:
        """r −= αz, then z = M⁻¹r. Returns r·r and r·z."""
        started = perf_counter()
        rr, rz = self.inverse.correct(r, alpha, z)
        self.preconditioner_seconds += perf_counter() - started
        return self._sums(rr, rz)
