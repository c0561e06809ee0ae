"""The user's functions, called so that all ranks see the same values and the same errors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parcg.arrays import REAL, Vector, as_vector
from parcg.errors import InputError
from parcg.matrix.user_code import UserFunction
from parcg.parallel.layout import Layout


class Point(NamedTuple):
    """x, with f and its gradient g there. f is set to infinity if either is not finite."""

    x: Vector
    f: float
    g: Vector
    g_norm: float


class Objective:
    """The function to minimise. It counts its evaluations, and remembers the point with the lowest f."""

    def __init__(self, fun: Callable[..., Any], hessp: Any, preconditioner: Any, layout: Layout) -> None:
        self._fun = fun
        self._hessp = hessp
        self._preconditioner = preconditioner
        self.dots = layout.real_dots
        self.norm = layout.norm
        self._mpi = layout.mpi
        self.evaluations = 0
        self.met_nan = False
        self.lowest: Point | None = None

    def at(self, x: Vector) -> Point:
        local_f = 0.0
        g = np.zeros_like(x)
        with self._mpi.users_code():
            answer = self._fun(x.copy())
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise InputError("fun must return this rank's share of f, and its entries of the gradient")
            value = as_vector(np.ravel(answer[0]), 1, "f")
            gradient = as_vector(answer[1], len(x), "the gradient")
            if "c" in (value.dtype.kind, gradient.dtype.kind):
                raise InputError("f and its gradient must be real")
            local_f = float(value[0])
            g[:] = gradient
        (f,) = self._mpi.sums(local_f)
        g_norm = self.norm(g)
        finite = math.isfinite(f) and math.isfinite(g_norm)
        point = Point(x, f if finite else math.inf, g, g_norm)
        self.evaluations += 1
        self.met_nan = self.met_nan or not finite
        if self.lowest is None or point.f < self.lowest.f:
            self.lowest = point
        return point

    def precondition(self, g: Vector) -> Vector:
        """M⁻¹g, as a new vector."""
        if self._preconditioner is None:
            return g.copy()
        return self._call(self._preconditioner, "the preconditioner", g)

    def curvature(self, x: Vector, d: Vector) -> float:
        """d·f''(x)d."""
        return self.dots((d, self._call(lambda v: self._hessp(x.copy(), v), "hessp", d)))[0]

    def _call(self, function: Callable[[Vector], Any], name: str, v: Vector) -> Vector:
        result = np.empty_like(v)
        UserFunction(function, name, REAL, self._mpi)(v, result)
        return result
