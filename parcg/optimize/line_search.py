"""Line searches. Each returns the step length and the new point, or None if it finds none."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.optimize.objective import Objective, Point

_C1 = 1e-4  # the constant of the sufficient decrease (Armijo) condition
_ROUNDING = 1e-13  # values of f this close, relatively, count as equal, and only the slopes are compared
_MAX_TRIALS = 40  # enough to change the first guess by twelve orders of magnitude, even by bisection
_NEWTON_STEPS = 6  # Newton and secant steps converge quickly or not at all


class Trial(NamedTuple):
    alpha: float
    point: Point
    slope: float


class Line:
    """f along x + αd."""

    def __init__(self, objective: Objective, point: Point, d: Vector, slope: float) -> None:
        self.objective = objective
        self.d = d
        self.origin = Trial(0.0, point, slope)
        self.noise = _ROUNDING * abs(point.f)

    def at(self, alpha: float) -> Trial:
        with np.errstate(over="ignore", invalid="ignore"):
            point = self.objective.at(self.origin.point.x + alpha * self.d)
        return Trial(alpha, point, self.objective.dots((point.g, self.d))[0])

    def meets_decrease(self, trial: Trial) -> bool:
        """The sufficient decrease condition, up to rounding."""
        return trial.point.f <= self.origin.point.f + _C1 * trial.alpha * self.origin.slope + self.noise

    def meets_curvature(self, trial: Trial, c2: float) -> bool:
        """The strong curvature condition: the slope has fallen to the fraction c2 of its initial size."""
        return abs(trial.slope) <= -c2 * self.origin.slope


def wolfe(line: Line, alpha: float, c2: float) -> Trial | None:
    """A step that meets the strong Wolfe conditions, by bracketing and cubic interpolation."""
    low = line.origin
    high = None
    width = math.inf
    for _ in range(_MAX_TRIALS):
        trial = line.at(alpha)
        last = low
        if not line.meets_decrease(trial) or trial.point.f > low.point.f + line.noise:
            high = trial
        elif line.meets_curvature(trial, c2):
            return trial
        else:
            if trial.slope * (trial.alpha - low.alpha) > 0:  # the minimum lies between the two
                high = low
            low = trial
        if high is None:
            guess = _minimiser(last, low, line.noise)
            # No bracket yet, so extrapolate, to between 1.1 and 100 times the step.
            alpha = min(max(guess, 1.1 * alpha), 100 * alpha) if guess > alpha else 4 * alpha
            continue
        span = high.alpha - low.alpha
        fraction = (_minimiser(low, high, line.noise) - low.alpha) / span if span else math.nan
        # Bisect unless the bracket has shrunk by a third, and stay away from its ends.
        is_slow = abs(span) > 0.66 * width
        width = abs(span)
        fraction = 0.5 if is_slow or not 0 < fraction < 1 else min(max(fraction, 0.01), 0.95)
        # After an overflow, step back a long way.
        alpha = low.alpha + span * (0.1 if math.isinf(high.point.f) else fraction)
        if alpha in (low.alpha, high.alpha):
            break
    return None


def _minimiser(a: Trial, b: Trial, noise: float) -> float:
    """The minimiser of the cubic through two trials, or of the parabola with their slopes. NaN if none."""
    span = b.alpha - a.alpha
    rise = b.point.f - a.point.f
    if abs(rise) <= 100 * noise:  # the change in f is too near rounding error to fit a cubic
        return a.alpha + span * a.slope / (a.slope - b.slope) if a.slope != b.slope else math.nan
    d1 = a.slope + b.slope - 3 * rise / span
    discriminant = d1 * d1 - a.slope * b.slope
    d2 = math.copysign(math.sqrt(discriminant), span) if discriminant >= 0 else math.nan
    return b.alpha - span * (b.slope + d2 - d1) / (b.slope - a.slope + 2 * d2 or math.nan)


def secant(line: Line, alpha: float, c2: float) -> Trial | None:
    """Shewchuk 1994, equation 59: find a zero of the slope from its last two values."""

    def curvature(last: Trial, trial: Trial) -> float:
        return (trial.slope - last.slope) / (trial.alpha - last.alpha)

    return _seek_zero_slope(line, line.at(alpha), curvature, c2)


def newton(line: Line, alpha: float, c2: float) -> Trial | None:
    """Shewchuk 1994, equation 57: Newton-Raphson on the slope."""

    def curvature(last: Trial, trial: Trial) -> float:
        return line.objective.curvature(trial.point.x, line.d)

    return _seek_zero_slope(line, line.origin, curvature, c2) or wolfe(line, alpha, c2)


def _seek_zero_slope(
    line: Line, trial: Trial, curvature: Callable[[Trial, Trial], float], c2: float
) -> Trial | None:
    """Newton-like steps on the slope. Where f is not convex they can diverge, and `wolfe` takes over."""
    last = line.origin
    first = trial.alpha
    for _ in range(_NEWTON_STEPS):
        second_derivative = curvature(last, trial) if math.isfinite(trial.point.f) else math.nan
        if not second_derivative > 0:
            break
        alpha = trial.alpha - trial.slope / second_derivative
        if not 0 < alpha < math.inf:
            break
        last = trial
        if alpha != trial.alpha:
            trial = line.at(alpha)
        if line.meets_decrease(trial) and line.meets_curvature(trial, c2):
            return trial
        if trial is last:
            break
    return wolfe(line, first, c2) if first else None


LINE_SEARCHES = {"wolfe": wolfe, "secant": secant, "newton": newton}
