"""Tell a singular, inconsistent system from one that is merely hard.

A method sees only M⁻¹A, which a poor preconditioner can make look singular. So its breakdown is a suspicion,
and the verdict needs a vector that A itself maps to rounding error.
"""

import math
from contextlib import suppress
from itertools import islice

import numpy as np

from parcg.arrays import Vector, power_of_two
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.gmres import gmres
from parcg.methods.guards import NULL, SINGULAR, Breakdown, is_null
from parcg.methods.minres import minres
from parcg.methods.system import Iterate, System
from parcg.parallel.noise import random_vector
from parcg.preconditioners.jacobi import equilibrating_roots

_STUCK = 1e-3  # of the first residual: a solve that has come closer is not stuck in the null space
_RISE = 1e4  # of the residual over its least value, which is cause to look at x
_FURTHER_RISE = 10.0  # before the next look, as each costs two products
_PASSES = 4  # of refining a null vector, each from its true residual
_GAIN_PER_PASS = 1e-8


class NullSpaceWatch:
    """On an inconsistent system, x runs off along a null vector, and the residual stalls or rises."""

    def __init__(self, system: System, x: Iterate, first_norm: float) -> None:
        self._system, self._x, self._first_norm = system, x, first_norm
        self._alarm = math.inf

    def restart(self) -> None:
        self._alarm = math.inf

    def x_is_null(self, residual_norm: float) -> bool:
        A, far_off = self._system.A, residual_norm > _STUCK * self._first_norm
        return far_off and A.rows == A.columns and is_null(self._system, self._x.values, strictly=True)

    def has_drifted(self, history: list[float]) -> bool:
        """Whether the residual came close and then rose again, leaving an x that is nearly a null vector."""
        norms, A = np.array(history), self._system.A
        least = np.minimum.accumulate(norms)
        has_rebounded = ((least < _STUCK * self._first_norm) & (norms > _RISE * least)).any()
        return bool(has_rebounded) and A.rows == A.columns and is_null(self._system, self._x.values)

    def sees_x_run_off(self, residual_norm: float) -> bool:
        """Once an iteration, unless the method can tell from its own curvature."""
        if residual_norm > self._alarm:
            self._alarm = _FURTHER_RISE * residual_norm
            return self.x_is_null(residual_norm)
        if self._alarm > _FURTHER_RISE * _RISE * residual_norm:
            self._alarm = _RISE * residual_norm
        return False


def null_vector(system: System, kind: ProblemKind, x: Vector, r: Vector, iterations: int) -> Vector | None:
    """A unit vector that A maps to rounding error, if so many iterations find one. Collective.

    x is the last iterate, and r the best residual.
    """
    A = system.A
    method = minres if kind.is_hermitian else gmres
    search = type(system)(A, system.M, system.b, {}, runs_only_kernels=False)
    search.balance()
    scalings, image = _scalings(A, kind), system.vector()

    def gain(v: Vector) -> float:
        """‖Av‖/‖v‖ for an equilibrated A. It leaves Av in `image`."""
        A.multiply(v, image, exactly=True)
        return max(
            search.norm(image / left) / (search.norm(v * right) or math.nan) for left, right in scalings
        )

    with np.errstate(all="ignore"):
        v = x / power_of_two(search.norm(x))
        if not gain(v) <= NULL:  # M⁻¹r has a component in the null space exactly if b is inconsistent
            search.precondition(r / power_of_two(search.norm(r)), v)
        for _ in range(_PASSES):
            v /= power_of_two(search.norm(v))
            if not (now := gain(v)) > SINGULAR:
                break
            unit = power_of_two(size := search.norm(image))
            enough = max(0.1 * SINGULAR / now, _GAIN_PER_PASS) * size / unit
            iterate = Iterate(v, unit / search.size_of_A)
            with suppress(Breakdown):  # solve Av = 0, which leaves v's component in the null space
                for step in islice(method(search, iterate, -image / unit), iterations):
                    iterations -= 1
                    if step.residual_norm <= enough:
                        break
            iterate.settle()
        return v / search.norm(v) if gain(v) <= SINGULAR else None


def is_hermitian(A: ParOperator, kind: ProblemKind) -> bool:
    """An `Operator` is known to be so only by the method that it was given to."""
    return kind.is_hermitian or (isinstance(A, ParMatrix) and A.asymmetry is None)


def _scalings(A: ParOperator, kind: ProblemKind) -> list[tuple[Vector, Vector]]:
    """Divisors of the rows and the columns. A bad choice of units must not pass for singularity."""
    ones, scalings = np.ones(A.rows.count), []
    if isinstance(A, ParMatrix):
        filled = A.with_empty_rows_filled()  # a tiny diagonal may be rounding, or a small coefficient
        scalings += [(equilibrating_roots(filled),) * 2, (equilibrating_roots(filled, noise=0.0),) * 2]
    elif A.diagonal is not None and A.has_full_diagonal():
        scalings.append((np.sqrt(abs(A.diagonal)),) * 2)
    if not (
        is_hermitian(A, kind) and scalings
    ):  # the rows alone may have been scaled, so estimate their sizes
        sizes, image = np.zeros(len(ones)), np.empty(len(ones), A.dtype)
        for seed in range(3):
            A.multiply(random_vector(A.columns, seed).astype(A.dtype), image)
            sizes = np.maximum(sizes, abs(image))
        scalings.append((np.where(sizes > 0, sizes, 1.0), ones))
    return scalings
