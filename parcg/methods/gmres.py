"""The generalised minimum residual method."""

from collections.abc import Iterator
from functools import partial
from math import hypot, inf

import numpy as np

from parcg.arrays import EPSILON, Vector
from parcg.errors import InputError
from parcg.kernels.bases import add_combination
from parcg.kernels.vectors import combine
from parcg.methods.arnoldi import Basis
from parcg.methods.guards import SINGULAR, Breakdown
from parcg.methods.system import Iterate, Step, System
from parcg.reason import Reason

_SLOW = 0.5  # of the residual. If a cycle leaves more, it is worth asking whether A is singular
_STANDSTILL = 1 - 1e-10  # of the residual. A cycle that leaves more would be repeated for ever


def gmres(system: System, x: Iterate, r: Vector, *, restart: int = 30) -> Iterator[Step]:
    """Saad and Schultz 1986, restarted, and preconditioned from the right in Saad's flexible form (1993).

    It minimises the residual times `system.row_weights`, if there are any.
    """
    if not restart:
        raise InputError("restart must be at least 1")
    weights, size = system.row_weights, min(restart, system.A.rows.size)
    basis, Z, s = Basis(system, size + 1), system.vectors(size), r if weights is None else r * weights
    V, norms, floor = basis.V, basis.norms, EPSILON * system.norm(s)
    while (beta := basis.begin(s)) > floor:
        problem = _LeastSquares(beta, size, system.dtype)
        for k in range(size):
            system.precondition(V[k] if weights is None else V[k] / weights, Z[k])
            system.multiply(Z[k], V[k + 1])
            if weights is not None:
                V[k + 1] *= weights
            c, sine, phi = problem.add(basis.orthogonalise(k + 1))
            x.change_later(partial(_catch_up, problem, k + 1, Z, norms, x.unit))
            combine(np.conj(c) * phi / (norms[k + 1] or 1.0), V[k + 1], sine * sine, s)  # the residual
            if weights is not None:
                np.divide(s, weights, out=r)
            yield Step(abs(phi) if weights is None else system.norm(r))
            if abs(phi) <= floor:
                return
        x.settle()
        if abs(phi) > _SLOW * beta and problem.is_singular():
            raise Breakdown(Reason.INCONSISTENT)
        if abs(phi) > _STANDSTILL * beta:
            raise Breakdown(Reason.BREAKDOWN)


class _LeastSquares:
    """min ‖βe₁ − Hy‖ for a Hessenberg H that gains a column at a time, by Givens rotations."""

    def __init__(self, beta: float, size: int, dtype: np.dtype) -> None:
        self._R, self._g = np.zeros((size, size), dtype), [complex(beta) if dtype.kind == "c" else beta]
        self._rotations: list[tuple[complex, float]] = []
        self._taken = np.zeros(size, dtype)

    def add(self, column: Vector) -> tuple[complex, float, complex]:
        """Returns the new rotation, and the last entry of the right-hand side, which is the residual."""
        h, k, g = column.tolist(), len(self._rotations), self._g
        for i, (c, s) in enumerate(self._rotations):
            h[i], h[i + 1] = c.conjugate() * h[i] + s * h[i + 1], c * h[i + 1] - s * h[i]
        if not EPSILON * abs(column).max() < (length := hypot(abs(h[k]), abs(h[k + 1]))) < inf:
            raise Breakdown(Reason.INCONSISTENT, length)
        c, s = h[k] / length, abs(h[k + 1]) / length
        self._rotations.append((c, s))
        self._R[: k + 1, k], g[k:] = [*h[:k], length], (c.conjugate() * g[k], -s * g[k])
        return c, s, g[-1]

    def is_singular(self) -> bool:
        values = np.linalg.svd(self._R, compute_uv=False)
        return bool(values[-1] < SINGULAR * values[0])

    def change(self, count: int) -> Vector:
        """y for so many columns, less what the last call gave."""
        y = np.linalg.solve(self._R[:count, :count], self._g[:count])
        change, self._taken[:count] = y - self._taken[:count], y
        return change


def _catch_up(problem: _LeastSquares, count: int, Z: Vector, norms: Vector, unit: float, x: Vector) -> None:
    weights = np.append(unit * problem.change(count) / norms[:count], np.zeros(3))
    add_combination(Z, count, weights, 1.0, x)
