"""Level-1 vector operations on a rank's own entries, some of them fused."""

import numpy as np
from numba import uint64

from parcg.arrays import Indices, Vector
from parcg.kernels.compiling.jit import (
    ONE,
    inner,
    kernel,
    max,
    min,
    strict_kernel,
    summing_helper,
    summing_kernel,
    times,
)

STRETCH = np.uint64(256)
"""An SpMV sums p·Ap in segments of this many entries. A `stretch` is the index of such a segment."""


@summing_kernel
def dot(u: Vector, v: Vector) -> complex:
    total = 0.0
    for i in range(uint64(len(u))):
        total += u[i].conjugate() * v[i]
    return total


@summing_kernel
def real_dot(u: Vector, v: Vector) -> float:
    total = 0.0
    for i in range(uint64(len(u))):
        total += inner(u[i], v[i])
    return total


@summing_helper
def stretch_dot(u: Vector, v: Vector, stretch: int) -> float:
    """The real part of u·v over one segment of STRETCH entries."""
    total = 0.0
    for i in range(stretch * STRETCH, min((stretch + ONE) * STRETCH, uint64(len(u)))):
        total += inner(u[i], v[i])
    return total


@summing_helper
def squares_between(first: int, end: int, v: Vector) -> float:
    total = 0.0
    for i in range(first, end):
        total += v[i] * v[i]
    return total


@summing_helper
def scaled_correction(first: int, end: int, scale: Vector, r: Vector, alpha: float, z: Vector) -> float:
    """In rows first … end − 1: r −= αz, then z = scale·r. Returns their part of r·r."""
    rr = 0.0
    for i in range(first, end):
        ri = r[i] = r[i] - alpha * z[i]
        z[i] = scale[i] * ri
        rr += ri * ri
    return rr


@kernel
def largest_part(v: Vector) -> float:
    """The largest magnitude of a real or an imaginary part, ignoring NaN."""
    largest = 0.0
    for value in v:
        largest = max(largest, abs(value.real), abs(value.imag))
    return largest


@strict_kernel
def axpy(alpha: complex, x: Vector, y: Vector) -> None:
    """y += αx."""
    for i in range(uint64(len(y))):
        y[i] += times(alpha, x[i])


@strict_kernel
def xpay(x: Vector, beta: complex, y: Vector) -> None:
    """y = x + βy."""
    for i in range(uint64(len(y))):
        y[i] = x[i] + times(beta, y[i])


@summing_kernel
def correct_and_divide(divisors: Vector | None, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
    """r −= αz, then z = r/divisors. Returns r·r and r·z."""
    rr = rz = 0.0
    for i in range(uint64(len(r))):
        ri = r[i] = r[i] - alpha * z[i]
        zi = z[i] = ri if divisors is None else ri * (1.0 / divisors[i])
        rr += inner(ri, ri)
        rz += inner(ri, zi)
    return rr, rz


@strict_kernel
def divide(r: Vector, divisors: Vector | None, z: Vector) -> None:
    for i in range(uint64(len(z))):
        z[i] = r[i] if divisors is None else times(r[i], 1.0 / divisors[i])


@kernel
def take(x: Vector, positions: Indices, out: Vector) -> None:
    for k in range(uint64(len(positions))):
        out[k] = x[positions[k]]


@kernel
def take_advanced(z: Vector, beta: float, p: Vector, positions: Indices, out: Vector) -> None:
    """out = (z + βp)[positions]: the new p for the halo exchange, before the SpMV updates all of p."""
    for k in range(uint64(len(positions))):
        out[k] = z[positions[k]] + beta * p[positions[k]]


@kernel
def add_at(y: Vector, positions: Indices, values: Vector) -> None:
    for k in range(uint64(len(positions))):
        y[positions[k]] += values[k]


@strict_kernel
def combine(a: float, x: Vector, b: float, y: Vector) -> None:
    """y = ax + by."""
    for i in range(uint64(len(y))):
        y[i] = a * x[i] + b * y[i]


@summing_kernel
def combine_and_measure(a: float, x: Vector, b: float, y: Vector) -> float:
    """y = ax + by. Returns y·y."""
    yy = 0.0
    for i in range(uint64(len(y))):
        yi = y[i] = a * x[i] + b * y[i]
        yy += inner(yi, yi)
    return yy


@strict_kernel
def combine_three(a: float, x: Vector, b: float, y: Vector, c: float, z: Vector) -> None:
    """z = ax + by + cz."""
    for i in range(uint64(len(z))):
        z[i] = a * x[i] + b * y[i] + c * z[i]


@strict_kernel
def chebyshev_step(
    old: float, change: Vector, new: float, weights: Vector, r: Vector, Az: Vector, z: Vector
) -> None:
    """change = old·change + new·weights·(r − Az), then z += change."""
    for i in range(uint64(len(z))):
        change[i] = old * change[i] + new * weights[i] * (r[i] - Az[i])
        z[i] += change[i]
