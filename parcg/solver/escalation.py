"""Watch the rate of convergence, so that "auto" can move on to a stronger preconditioner."""

import math

FIRST_REVIEW = 20
"""The iterations with one preconditioner before its rate is first judged. Later reviews double that."""
HORIZON = 30  # times the iterations so far. CG tends to speed up, so a rate says little beyond that


def iterations_to_go(history: list[float], target: float) -> float:
    """At the rate of the later half of `history`, and at least as many as that half took."""
    half = len(history) // 2
    before, now = min(history[:half]), min(history[half:])
    if not 0 < target < now:
        return len(history)  # only the scaled test is still to pass, of which the history tells nothing
    at_that_rate = half * math.log(now / target) / math.log(before / now) if now < before else math.inf
    return min(max(at_that_rate, half), HORIZON * len(history))
