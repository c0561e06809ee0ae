"""What a method works with: the operations of the papers, on distributed vectors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from parcg.arrays import Vector, power_of_two, zeros
from parcg.kernels import variants
from parcg.kernels.vectors import axpy, combine_and_measure, real_dot, xpay
from parcg.matrix.linear_map import ParOperator
from parcg.methods.preconditioner import Preconditioner, applying
from parcg.parallel.noise import random_vector

_EXTREME = 1e20  # a size of A or M beyond this, or below its inverse, is divided out
_NO_DIVISORS = np.empty(0)


@dataclass(slots=True)
class Step:
    """What a method reports after an iteration."""

    residual_norm: float
    coefficients: tuple[float, float, float] | None = None
    """From CG: this step's α, the β that follows it, and r·z before it."""
    direction: Vector | None = None
    """From a method that can go on from x and r, given this as `p` and given that β."""
    preconditioned: Vector | None = None
    """M⁻¹r, from a method that has it. It is valid until the next step."""
    cosine: float = math.inf
    """From a least-squares method: ‖Aᴴr‖ over ‖A‖‖r‖, for the preconditioned A."""


class Iterate:
    """The approximate solution x.

    Methods work on a rescaled system, which keeps their squares in range, so their steps are
    multiplied by `unit`. A step may be put off, to be taken in the same sweep as the next product.
    """

    def __init__(self, values: Vector, unit: float = 1.0) -> None:
        self.unit, self._values, self._length, self._direction = unit, values, 0.0, values
        self._change: Callable[[Vector], None] | None = None

    def step(self, alpha: complex, p: Vector) -> None:
        """x += αp."""
        axpy(alpha * self.unit, p, self.values)

    def step_later(self, alpha: float, p: Vector) -> None:
        """x += αp, by the time that `System` changes p or anybody reads x."""
        self._length, self._direction = alpha * self.unit, p

    def change_later(self, change: Callable[[Vector], None]) -> None:
        """Call `change` on the entries by the time that anybody reads x. It replaces one that is waiting."""
        self._change = change

    def settle(self) -> None:
        """Make the step or the change that was put off."""
        if self._length:
            axpy(self._length, self._direction, self._values)
        if self._change is not None:
            self._change(self._values)
        self._length, self._direction, self._change = 0.0, self._values, None

    def hand_over(self) -> tuple[Vector, float]:
        """The entries of x and the length of the step put off, which the caller must take."""
        length, self._length = self._length, 0.0
        return self._values, length

    @property
    def values(self) -> Vector:
        """The entries of x, up to date."""
        self.settle()
        return self._values


class System:
    """A, M⁻¹ and b. Scalars that come back are global, and each call makes at most one Allreduce.

    `memory` is kept by the solver from one right-hand side to the next. `runs_only_kernels` says
    that neither an error nor a signal can arise between two sums, which then need not carry them.
    """

    def __init__(
        self, A: ParOperator, M: Preconditioner, b: Vector, memory: dict[Any, Any], runs_only_kernels: bool
    ) -> None:
        self.A, self.M, self.b, self.memory = A, M.for_type(b.dtype), b, memory
        self.mpi, self.dtype = A.rows.mpi, b.dtype
        self._sums: Callable[..., Sequence[float]] = (
            self.mpi.unchecked.sums if runs_only_kernels else self.mpi.sums
        )
        self._start_sums = self.mpi.unchecked.start if runs_only_kernels else self.mpi.start_sums
        self._reducing = self.mpi.seconds
        self.product_seconds = self.preconditioner_seconds = 0.0
        self.size_of_A = self.size_of_M = 1.0
        self.row_weights: Vector | None = None

    def _working_clock(self) -> float:
        """Wall time, less the time spent in reductions and in A's halo exchanges."""
        return perf_counter() - self._reducing[0] - self.A.halo_seconds

    def balance(self) -> None:
        """From now on divide A and M⁻¹ each by its size, if that is extreme. Call it at most once."""
        probe, sizes = self.signs().astype(self.dtype), []
        for apply, image in ((self.multiply, self.row_vector()), (self.precondition, self.vector())):
            apply(probe, image)
            size = self.norm(image) / (self.norm(probe) or 1.0)
            sizes.append(power_of_two(size) if 0 < size < 1 / _EXTREME or _EXTREME < size < math.inf else 1.0)
        self.size_of_A, self.size_of_M = sizes

    def signs(self) -> Vector:
        """Random entries like x's, from −1 to 1."""
        return random_vector(self.A.columns)

    def unbalanced(self, alpha: float, beta: float, rz: float) -> tuple[float, float, float]:
        """CG's coefficients as they would be for A and M as given."""
        return alpha / self.size_of_A / self.size_of_M, beta, rz * self.size_of_M

    def vector(self) -> Vector:
        """A new zero vector like x."""
        return zeros(self.A.columns.count, self.dtype)

    def vectors(self, count: int) -> Vector:
        """Room for so many vectors like x, as rows. Memory is taken only as they are written."""
        with self.mpi.together():
            room = np.empty((count, self.A.columns.count), self.dtype)
        return room

    def row_vector(self) -> Vector:
        """A new zero vector like b."""
        return zeros(self.A.rows.count, self.dtype)

    def norm(self, v: Vector) -> float:
        return self.A.rows.norms(v)[0]

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        """The real parts of up to six inner products."""
        return self.A.rows.real_dots(*pairs)

    def combine(self, a: float, x: Vector, b: float, y: Vector) -> float:
        """y = ax + by. Returns y·y."""
        return self._sums(combine_and_measure(a, x, b, y))[0]

    def complex_dots(self, *pairs: tuple[Vector, Vector]) -> list[Any]:
        """Up to three inner products, each conjugating its first vector. Real in a real problem."""
        return self.A.rows.complex_dots(*pairs) if self.dtype.kind == "c" else self.dots(*pairs)

    def multiply(self, x: Vector, y: Vector, adjoint: bool = False) -> None:
        """y = Ax, or Aᴴx."""
        started = self._working_clock()
        (self.A.multiply_adjoint if adjoint else self.A.multiply)(x, y)
        if self.size_of_A != 1.0:
            y /= self.size_of_A
        self.product_seconds += self._working_clock() - started

    def precondition(self, r: Vector, z: Vector, adjoint: bool = False) -> None:
        """z = M⁻¹r, or M⁻ᴴr."""
        started = perf_counter()
        applying(self.M, adjoint)(r, z)
        if self.size_of_M != 1.0:
            z /= self.size_of_M
        self.preconditioner_seconds += perf_counter() - started

    def residual(self, x: Vector, r: Vector) -> None:
        """r = b − Ax, with A exactly as it was given, and nothing rescaled."""
        started = self._working_clock()
        self.A.multiply(x, r, exactly=True)
        xpay(self.b, -1.0, r)
        self.product_seconds += self._working_clock() - started

    def advance(self, x: Iterate, p: Vector, z: Vector, beta: float) -> float:
        """p = z + βp, then z = Ap. Returns p·Ap. Not for a method that is balanced."""
        started, (values, length) = self._working_clock(), x.hand_over()
        (pAp,) = self._sums(self.A.advance(values, p, z, length, beta))
        self.product_seconds += self._working_clock() - started
        return pAp

    def correct(self, r: Vector, alpha: float, z: Vector) -> Sequence[float]:
        """r −= αz, then z = M⁻¹r. Returns r·r and r·z."""
        started = perf_counter() - self._reducing[0]
        rr, rz = self.M.correct(r, alpha, z)
        if self.size_of_M != 1.0:
            z /= self.size_of_M
            rz = real_dot(r, z)
        sums = self._sums(rr, rz)
        self.preconditioner_seconds += perf_counter() - self._reducing[0] - started
        return sums

    @property
    def divisors(self) -> Vector | None:
        """If M⁻¹ divides by real numbers: those, or none for the identity. Then a pass can apply it."""
        return self.M.fused_divisors if self.size_of_M == 1.0 else None

    def sweep(
        self, x: Iterate, r: Vector, vectors: tuple[Vector, ...], alpha: float, beta: float
    ) -> Sequence[float]:
        """For vectors p, s, z, w: p = z + βp, s = w + βs, x += αp, r −= αs, z = M⁻¹r, w = Az.

        Returns r·r, r·z and z·w. Not for a method that is balanced.
        """
        started, divisors, (z, w) = perf_counter(), self.divisors, vectors[2:]
        diagonal = (False, _NO_DIVISORS) if divisors is None else (True, divisors)
        values, earlier = x.hand_over()
        rr, rz = variants.single_reduction_step(
            (values, r, *vectors), (earlier, alpha * x.unit), alpha, beta, *diagonal
        )
        if not earlier:  # steps are taken in pairs, which halves the passes over x
            x.step_later(alpha, vectors[0])
        if divisors is None:
            rr, rz = self.M.correct(r, alpha, z)
        self.preconditioner_seconds += perf_counter() - started
        started = self._working_clock()
        zw = self.A.multiply_and_dot(z, w)
        self.product_seconds += self._working_clock() - started
        return self._sums(rr, rz, zw)

    def predict(
        self, x: Iterate, r: Vector, vectors: tuple[Vector, ...], alpha: float, beta: float
    ) -> Callable[[], Sequence[float]]:
        """For vectors z, p, s, Ms, w, Mw, u, Mu: x += αp, (r, z, w, Mw) −= α(s, Ms, u, Mu), and then
        (p, s, Ms) = (z, w, Mw) + β(p, s, Ms). With `divisors`, it keeps no z, Mw or Mu.

        It starts to sum r·r, r·z, p·s, r·Ms and s·Ms, and the result waits for them.
        """
        divisors = self.divisors
        diagonal = (False, _NO_DIVISORS) if divisors is None else (True, divisors)
        return self._start_sums(
            *variants.pipelined_step((x.values, r, *vectors), x.unit, alpha, beta, *diagonal)
        )
