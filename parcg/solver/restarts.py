"""What each run of the recurrence aims for, and when a further restart is no longer worth it."""

from dataclasses import dataclass

from parcg.arrays import EPSILON, power_of_two
from parcg.matrix.scaling import SLACK
from parcg.solver.criteria import Measure

PATIENCE = 3
"""How many restarts in a row may fail to help."""
_HELPS = 0.7  # a cycle has helped if it leaves no more than this share of the best measure
_MARGIN = 0.5  # a restart aims below the tolerance, since the recursive residual underestimated the true one


@dataclass
class RestartCycle:
    """One run of the recurrence, from a true residual to the next."""

    unit: float
    """What the residual is divided by: a power of two, so that the division rounds nothing."""
    target: float
    """The plain measure at which the residual is next recomputed."""
    scaled_target: float
    is_strict: bool
    """Whether the rows have proved uneven, so that the scaled measure gets no slack."""
    best: float
    """The worst measure of the best iterate so far."""
    best_passes_scaled: bool
    failures: int = 0
    """How many cycles in a row have not helped."""

    @classmethod
    def first(cls, norm: float, now: Measure, tolerance: float) -> "RestartCycle":
        # One run cannot gain more digits than there are.
        target, scaled_target = (max(tolerance, EPSILON * part) for part in now)
        is_strict, passes = now.worst > now.plain, now.scaled <= SLACK * tolerance
        return cls(power_of_two(norm), target, scaled_target, is_strict, now.worst, passes)

    def is_better(self, now: Measure, tolerance: float, share: float = 1.0) -> bool:
        """Passing the scaled test counts first: rounding in heavy rows can swamp the plain measure."""
        passes = now.scaled <= SLACK * tolerance
        return passes if passes != self.best_passes_scaled else now.worst < share * self.best

    def failures_after(self, now: Measure, tolerance: float) -> int:
        return 0 if self.is_better(now, tolerance, _HELPS) else self.failures + 1

    def following(self, norm: float, now: Measure, floor: Measure, tolerance: float) -> "RestartCycle":
        """A cycle that aims below the tolerance, but not far below the `floor` that rounding sets."""
        target = _MARGIN * min(max(tolerance, EPSILON * now.plain, floor.plain), now.worst)
        scaled_target = _MARGIN * max(tolerance, EPSILON * now.scaled, floor.scaled)
        is_strict = self.is_strict or now.worst > now.plain
        best = self.best, self.best_passes_scaled
        if self.is_better(now, tolerance):
            best = now.worst, now.scaled <= SLACK * tolerance
        return RestartCycle(
            power_of_two(norm), target, scaled_target, is_strict, *best, self.failures_after(now, tolerance)
        )
