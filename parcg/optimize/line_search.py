"""Line searches. Each returns the step length and the new point, or None if it finds none."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.optimize.objective import Objective, Point

_DECREASE = 1e-4  # Armijo's constant
_ROUNDING = 1e-13  # of f: within it, only the slope can tell two points apart
_TRIALS = 40  # enough to move the first guess by twelve orders of magnitude, even by halving
_NEWTON_STEPS = 6  # they converge fast or not at all


class Trial(NamedTuple):
    alpha: float
    point: Point
    slope: float


class Line:
    """f along x + αd."""

    def __init__(self, objective: Objective, point: Point, d: Vector, slope: float) -> None:
        self.objective, self.d, self.origin = objective, d, Trial(0.0, point, slope)
        self.noise = _ROUNDING * abs(point.f)

    def at(self, alpha: float) -> Trial:
        with np.errstate(over="ignore", invalid="ignore"):
            point = self.objective.at(self.origin.point.x + alpha * self.d)
        return Trial(alpha, point, self.objective.dots((point.g, self.d))[0])

    def descends(self, trial: Trial) -> bool:
        return trial.point.f <= self.origin.point.f + _DECREASE * trial.alpha * self.origin.slope + self.noise

    def is_flat(self, trial: Trial, flatness: float) -> bool:
        return abs(trial.slope) <= -flatness * self.origin.slope


def wolfe(line: Line, alpha: float, flatness: float) -> Trial | None:
    """A step that meets the strong Wolfe conditions, by bracketing and cubic interpolation."""
    low, high, width = line.origin, None, math.inf
    for _ in range(_TRIALS):
        trial, last = line.at(alpha), low
        if not line.descends(trial) or trial.point.f > low.point.f + line.noise:
            high = trial
        elif line.is_flat(trial, flatness):
            return trial
        else:
            high, low = low if trial.slope * (trial.alpha - low.alpha) > 0 else high, trial
        if high is None:
            guess = _minimiser(last, low, line.noise)
            # No bracket yet: go on by a tenth at least, and a hundredfold at most.
            alpha = min(max(guess, 1.1 * alpha), 100 * alpha) if guess > alpha else 4 * alpha
            continue
        span = high.alpha - low.alpha
        fraction = (_minimiser(low, high, line.noise) - low.alpha) / span if span else math.nan
        # Bisect unless the bracket has shrunk by a third, and keep off its ends. Retreat from an overflow.
        slow, width = abs(span) > 0.66 * width, abs(span)
        fraction = 0.5 if slow or not 0 < fraction < 1 else min(max(fraction, 0.01), 0.95)
        alpha = low.alpha + span * (0.1 if math.isinf(high.point.f) else fraction)
        if alpha in (low.alpha, high.alpha):
            break
    return None


def _minimiser(a: Trial, b: Trial, noise: float) -> float:
    """Of the cubic through two trials, or of the parabola through their slopes. NaN if there is none."""
    span, rise = b.alpha - a.alpha, b.point.f - a.point.f
    if abs(rise) <= 100 * noise:  # f has too few digits left for a cubic
        return a.alpha + span * a.slope / (a.slope - b.slope) if a.slope != b.slope else math.nan
    bend = a.slope + b.slope - 3 * rise / span
    square = bend * bend - a.slope * b.slope
    root = math.copysign(math.sqrt(square), span) if square >= 0 else math.nan
    return b.alpha - span * (b.slope + root - bend) / (b.slope - a.slope + 2 * root or math.nan)


def secant(line: Line, alpha: float, flatness: float) -> Trial | None:
    """Shewchuk 1994, equation 59: find a zero of the slope from its last two values."""

    def curvature(last: Trial, trial: Trial) -> float:
        return (trial.slope - last.slope) / (trial.alpha - last.alpha)

    return _seek_zero_slope(line, line.at(alpha), curvature, flatness)


def newton(line: Line, alpha: float, flatness: float) -> Trial | None:
    """Shewchuk 1994, equation 57: Newton-Raphson on the slope."""

    def curvature(last: Trial, trial: Trial) -> float:
        return line.objective.curvature(trial.point.x, line.d)

    return _seek_zero_slope(line, line.origin, curvature, flatness) or wolfe(line, alpha, flatness)


def _seek_zero_slope(
    line: Line, trial: Trial, curvature: Callable[[Trial, Trial], float], flatness: float
) -> Trial | None:
    """Where f is not convex, these steps can climb or run away. The Wolfe search then takes over."""
    last, first = line.origin, trial.alpha
    for _ in range(_NEWTON_STEPS):
        bend = curvature(last, trial) if math.isfinite(trial.point.f) else math.nan
        if not bend > 0 or not 0 < (alpha := trial.alpha - trial.slope / bend) < math.inf:
            break
        last, trial = trial, trial if alpha == trial.alpha else line.at(alpha)
        if line.descends(trial) and line.is_flat(trial, flatness):
            return trial
        if trial is last:
            break
    return wolfe(line, first, flatness) if first else None


LINE_SEARCHES = {"wolfe": wolfe, "secant": secant, "newton": newton}
