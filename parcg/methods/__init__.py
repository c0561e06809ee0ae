"""The recurrences, one a file. Each is a generator: the driver decides when to stop."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from parcg.methods.cg import cg
from parcg.methods.system import Step


@dataclass(frozen=True)
class Method:
    """A recurrence, and what it asks of the problem."""

    steps: Callable[..., Iterator[Step]]


METHODS = {"cg": Method(cg)}
