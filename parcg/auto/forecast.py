"""How many iterations a running stage still needs, and when to ask."""

import math

FIRST_REVIEW = 20
REVIEW_GROWTH = 1.5
"""Each later review comes after so many times the iterations."""
_HORIZON = 30.0  # a forecast is at most this many times the iterations so far
_RISING = 2.5  # after k iterations above its start, a residual is taken to need k² over this more
ACCELERATION = 2.0  # of a method once it has found the few outlying eigenvalues that a preconditioner leaves
_NEAR_HORIZON = 4.0  # so that the horizon is nearer too


def iterations_to_go(history: list[float], target: float, speeds_up: bool) -> float:
    """A forecast from a stage's residual norms, at the rate of their later half.

    The method `speeds_up` if its preconditioner leaves only a few outlying eigenvalues.
    """
    count, half = len(history), len(history) // 2
    peak = history.index(max(history[:half]))
    before, now = min(history[peak:half]), min(history[half:])
    if not 0 < target < now:
        return count  # only the test on the error is still to pass, and the history does not show that
    if now > history[0]:  # CG minimises the error, and its residual often rises at first
        return count * (1.0 if speeds_up else min(count / _RISING, _HORIZON))
    at_that_rate = half * math.log(now / target) / math.log(before / now) if now < before else math.inf
    if speeds_up:
        at_that_rate = min(at_that_rate / ACCELERATION, _NEAR_HORIZON * count)
    return min(max(at_that_rate, half), _HORIZON * count)
