"""The Lanczos process, with the rotations that make its tridiagonal matrix triangular."""

from collections.abc import Iterator
from math import hypot, inf, sqrt
from typing import NamedTuple

from parcg.arrays import Vector, aligned_copy
from parcg.kernels.vectors import combine
from parcg.methods.guards import SINGULAR, Breakdown, Definiteness
from parcg.methods.system import System
from parcg.reason import Reason


class Column(NamedTuple):
    """Step k of Paige and Saunders' reduction. The vectors are valid until the next step.

    The Lanczos vectors are u/β, orthonormal in the inner product of M⁻¹, and z = M⁻¹u. Column k of
    the triangular factor holds ε, δ and γ, and (c, s) is the reflection that completes it.
    """

    u: Vector
    z: Vector
    beta: float
    next_u: Vector
    next_z: Vector
    next_beta: float
    epsilon: float
    delta: float
    gamma: float
    c: float
    s: float
    next_epsilon: float
    alpha: float
    """The tridiagonal matrix's diagonal entry."""


def lanczos(system: System, r: Vector) -> Iterator[Column]:
    """Start from r. The last column, if there is one, has `next_beta` zero."""
    u, other_u, z, q = aligned_copy(r), system.vector(), system.vector(), system.vector()
    definite, growth = Definiteness(system, blame_matrix=False), _Growth()
    _, uz = system.correct(u, 0.0, z)
    sign = definite.of_preconditioner(uz)
    last_beta, beta, c, s, epsilon, delta_bar = inf, sqrt(sign * uz), -1.0, 0.0, 0.0, 0.0
    if sign < 0:
        z *= sign
    while beta:
        system.multiply(z, q)
        alpha = system.dots((z, q))[0] / (beta * beta)
        combine(-alpha / beta, u, -beta / last_beta, other_u)
        uu, uz = system.correct(other_u, -1 / beta, q)  # the next u = Av − αu/β − …, and q = M⁻¹u
        # An exact M leaves only rounding, whose sign means nothing.
        is_last = not uu or -SINGULAR * alpha * alpha < sign * uz < 0
        next_beta = 0.0 if is_last else sqrt(definite.of_preconditioner(uz) * uz)
        if sign < 0:
            q *= sign
        delta, gamma_bar = c * delta_bar + s * alpha, s * delta_bar - c * alpha
        next_epsilon, delta_bar, gamma = s * next_beta, -c * next_beta, hypot(gamma_bar, next_beta)
        growth.check(epsilon, delta, gamma)
        c, s = gamma_bar / gamma, next_beta / gamma
        yield Column(u, z, beta, other_u, q, next_beta, epsilon, delta, gamma, c, s, next_epsilon, alpha)
        u, other_u, z, q, last_beta, beta, epsilon = other_u, u, q, z, beta, next_beta, next_epsilon


class _Growth:
    """The norms of the columns of the factor's inverse, which are huge only if A is singular."""

    def __init__(self) -> None:
        self._last = self._before = self._between = self._size = 0.0

    def check(self, epsilon: float, delta: float, gamma: float) -> None:
        self._size = max(self._size, hypot(epsilon, delta, gamma))
        if not 0 < gamma < inf or self._last * self._size**2 > SINGULAR**-2:
            raise Breakdown(Reason.INCONSISTENT, gamma)
        older = (
            delta * delta * self._last
            + 2 * delta * epsilon * self._between
            + epsilon * epsilon * self._before
        )
        self._between = -(delta * self._last + epsilon * self._between) / gamma
        self._before, self._last = self._last, (1 + abs(older)) / gamma / gamma
