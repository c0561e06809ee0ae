"""When to save a solve, and whether a saved one is this one."""

import hashlib
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic
from typing import Any

from parcg.arrays import Vector
from parcg.errors import FileError
from parcg.matrix.linear_map import LinearMap
from parcg.parallel.files import remove_drafts, require_writable
from parcg.parallel.noise import random_vector
from parcg.solver import checkpoint_file
from parcg.solver.working import Working

# The ranks' signals are summed, so STOP is more than any number of SAVEs.
_SAVE, _STOP = 1.0, 2.0**32


@dataclass(frozen=True)
class Saved:
    tables: dict[str, Vector]
    vectors: dict[str, Vector]
    recurrence: dict[str, Any] | None
    """The scalars with which the recurrence goes on, or None if it must restart from x."""


class Checkpoint:
    """One solve's checkpoint. A wish to save travels with the sums that the method makes anyway."""

    def __init__(
        self, path: str, interval: float, A: LinearMap, working: Working, b: Vector, solver: str
    ) -> None:
        """A, b and the file are in the user's numbering."""
        self._working = working
        self.path, self._interval, self._layout, self._team = path, interval, A.columns, A.rows._team
        require_writable(path, self._team)
        # Probes, since the bits of a computed b or product differ from one rank count to another.
        weights, product = random_vector(A.rows, 1), A @ random_vector(A.columns, 2)
        self._facts: dict[str, Any] = {
            "shape": list(A.shape),
            "A": [A.rows.norm(product), *_parts(A.rows.dot(weights, product))],
            "b": [A.rows.norm(b), *_parts(A.rows.dot(weights, b))],
            "solver": solver,
            "split": hashlib.sha256(A.columns._offsets.astype("<i8").tobytes()).hexdigest(),
        }
        self._due, self._signalled = monotonic() + interval, False

    def load(self) -> Saved | None:
        """What was saved, if there is a file. Refuses one that is damaged or from another system."""
        facts = self._team.on_first(lambda: checkpoint_file.read_facts(self.path))
        if facts is not None:
            self._require_same_system(facts)
        self._team.on_first(lambda: remove_drafts(self.path))
        if facts is None:
            return None
        tables, vectors = checkpoint_file.read_arrays(self.path, self._layout, facts)
        same_steps = all(facts[name] == self._facts[name] for name in ("solver", "split"))
        vectors = {name: self._working.inward(vector) for name, vector in vectors.items()}
        return Saved(tables, vectors, facts["recurrence"] if same_steps else None)

    def _require_same_system(self, facts: dict[str, Any]) -> None:
        mine = self._facts
        # A b that was computed as a product carries that product's rounding.
        slack = {
            "A": 1e-11 * mine["A"][0],
            "b": 1e-11 * mine["b"][0] + min(1e-14 * mine["A"][0], 1e-6 * mine["b"][0]),
        }
        if facts["shape"] != mine["shape"]:
            sizes = ("×".join(map(str, each["shape"])) for each in (facts, mine))
            raise checkpoint_file.refusal(self.path, "is from another system: {}, not {}".format(*sizes))
        for name, what in (("A", "matrix"), ("b", "right-hand side")):
            if any(
                abs(one - other) > slack[name] for one, other in zip(facts[name], mine[name], strict=True)
            ):
                raise checkpoint_file.refusal(self.path, f"is from another system: the {what} differs")

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take SIGTERM and SIGUSR1 as requests to save and stop."""

        def request_stop(number: int, frame: Any) -> None:
            self._signalled = True

        in_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGUSR1) if in_main_thread else ()
        previous = {number: signal.signal(number, request_stop) for number in numbers}
        try:
            yield
        finally:
            self._team.signal(0.0)
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def poll(self) -> tuple[bool, bool]:
        """Whether to save now, and whether to stop after. Once an iteration; the same on all ranks."""
        heard = self._team.signalled
        due = self._team.rank == 0 and not heard and monotonic() >= self._due
        self._team.signal(_STOP if self._signalled else _SAVE * due)
        return heard > 0, heard >= _STOP

    def save(self, state: Saved, must: bool) -> None:
        """Unless it `must` succeed, a save that fails does not end a solve that may yet finish."""
        facts = self._facts | {"recurrence": state.recurrence}
        vectors = {name: self._working.outward(vector) for name, vector in state.vectors.items()}
        try:
            checkpoint_file.save(self.path, self._layout, facts, state.tables, vectors)
        except FileError as error:
            if must:
                raise
            if self._team.rank == 0:
                warnings.warn(f"no checkpoint was saved: {error}", stacklevel=2)
        self._due = monotonic() + self._interval


def _parts(value: complex) -> tuple[float, float]:
    return value.real, value.imag
