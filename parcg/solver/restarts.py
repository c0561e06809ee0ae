"""What a run of the recurrence aims for, and when a further restart is no longer worth it."""

import math
from dataclasses import dataclass, field

from parcg.arrays import Vector

PATIENCE = 3
"""How many restarts in a row may fail to help."""
_HELPS = 0.7  # a restart has helped if it leaves no more than this share of the least residual


@dataclass
class Cycle:
    """One run of the recurrence, from a true residual. Norms are the recurrence's own."""

    unit: float
    """What the residual is divided by: a power of two, so that the division rounds nothing."""
    target: float
    gain: float = math.inf
    """As in a `Verdict`."""
    peak: float = 0.0
    """The largest norm since x was last judged."""
    earlier: Vector | None = None
    earlier_norm: float = math.inf
    """An iterate from shortly before the target, and its norm. None stands for zero."""
    is_whole: bool = True
    """Whether the run works on all of the residual."""
    refused: Vector | None = None
    refused_norm: float = math.inf
    """The first iterate of the run that met its target and yet failed the test, and its norm."""


@dataclass
class Restarts:
    """Counts for each set of rows by itself, since fields of different sizes are solved one after another."""

    least: dict[str, float] = field(default_factory=dict)
    failures: dict[str, int] = field(default_factory=dict)

    def record(self, rows: str, measure: float) -> int:
        """How many restarts in a row have not helped in these rows."""
        least = self.least.get(rows, math.inf)
        self.least[rows] = min(least, measure)
        self.failures[rows] = 0 if measure < _HELPS * least else self.failures.get(rows, 0) + 1
        return self.failures[rows]
