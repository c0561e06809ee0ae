"""Helpers shared by the storage formats of a lower triangle.

An SpMV does its vector updates for a chunk of rows at a time, in a separate loop that can use SIMD.
"""

from numba import uint64

from parcg.arrays import Vector
from parcg.kernels.compiling.jit import ONE, inline
from parcg.kernels.compiling.simd import FOUR, load, repeat, store
from parcg.kernels.vectors import STRETCH, stretch_dot


@inline
def begin(
    i: int,
    end: int,
    diagonal: Vector,
    p: Vector,
    z: Vector,
    advance: bool,
    x: Vector,
    alpha: float,
    beta: float,
) -> None:
    """In rows i … end − 1: if `advance`, x += αp and p = z + βp. Then z = Dp."""
    while i + FOUR <= end:
        pi = load(p, i)
        if advance:
            store(x, i, load(x, i) + repeat(alpha) * pi)
            pi = load(z, i) + repeat(beta) * pi
            store(p, i, pi)
        store(z, i, load(diagonal, i) * pi)
        i += FOUR
    while i < end:
        if advance:
            x[i] += alpha * p[i]
            p[i] = z[i] + beta * p[i]
        z[i] = diagonal[i] * p[i]
        i += ONE


@inline
def sum_behind(row: int, reach: int, p: Vector, z: Vector, parts: Vector, summed: int) -> int:
    """Sum p·z over the segments that rows from `row` on cannot change. Returns the number summed so far."""
    while row >= (summed + ONE) * STRETCH + uint64(reach):
        parts[summed], summed = stretch_dot(p, z, summed), summed + ONE
    return summed


@inline
def will_overflow(used: int, room: int, entries_seen: int, entries: int) -> bool:
    """Whether a format conversion is on course to overflow its `room` by so much that it should stop now."""
    return (used - 4096.0 - 0.05 * room) * entries > float(room) * entries_seen
