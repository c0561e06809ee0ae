"""When to save a solve, and whether a saved one is this one."""

import hashlib
import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from time import monotonic
from typing import Any

import numpy as np

from parcg import signals
from parcg.arrays import Vector, aligned_copy
from parcg.errors import FileError
from parcg.matrix.linear_map import LinearMap
from parcg.parallel.communicator import Communicator
from parcg.parallel.files import remove_drafts, require_writable
from parcg.parallel.noise import random_vector
from parcg.solver import checkpoint_file
from parcg.solver.coefficients import Coefficients
from parcg.solver.renumbering import Renumbering
from parcg.solver.restarts import Cycle, Restarts

# The ranks' signals are summed, so STOP is more than any number of SAVEs.
_SAVE, _STOP = 1.0, 2.0**32
# What a file may lack of a cycle, if it is from a release that had no need of it.
_OPTIONAL = "gain", "peak", "earlier_norm", "is_whole", "refused_norm"
_ITERATES = "earlier", "refused"


@dataclass(frozen=True)
class Recurrence:
    """What lets CG go on as if it had not stopped."""

    r: Vector
    p: Vector
    best: Vector | None
    coefficients: Coefficients
    cycle: Cycle
    restarts: Restarts
    arrived: bool
    tolerance: float | None
    """None stands for that of the solve that goes on."""

    z: Vector | None = None
    """M⁻¹r, which is not saved."""

    def state(self, dtype: np.dtype) -> dict[str, Any]:
        """The method's keywords. A solve that was saved as real may resume as complex."""
        return {"p": aligned_copy(self.p, dtype), "beta": self.coefficients.steps[-1][1]}


@dataclass(frozen=True)
class Saved:
    """Where a solve starts from. None stands for x = 0."""

    x: Vector | None
    history: list[float] = field(default_factory=list)
    recurrence: Recurrence | None = None


class Checkpoint:
    """One solve's checkpoint. A request to save is added to the reductions that the method makes anyway."""

    def __init__(
        self, path: str, interval: float, A: LinearMap, renumbering: Renumbering, b: Vector, solver: str
    ) -> None:
        """A, b and the file are in the user's numbering."""
        self._renumbering = renumbering
        self.path, self._interval, self._layout, self._mpi = path, interval, A.columns, A.rows.mpi
        require_writable(path, self._mpi)
        # Probes, since the bits of a computed b or product differ from one rank count to another.
        weights, product = random_vector(A.rows, 1), A @ random_vector(A.columns, 2)
        self._facts: dict[str, Any] = {
            "shape": list(A.shape),
            "A": [A.rows.norm(product), *_parts(A.rows.dot(weights, product))],
            "b": [A.rows.norm(b), *_parts(A.rows.dot(weights, b))],
            "solver": solver,
            "split": hashlib.sha256(A.columns.offsets.astype("<i8").tobytes()).hexdigest(),
        }
        self._due = monotonic() + interval
        self._failure: FileError | None = None

    def load(self) -> Saved | None:
        """What was saved, if there is a file. Refuses one that is damaged or from another system."""
        facts = self._mpi.on_first(lambda: checkpoint_file.read_facts(self.path))
        if facts is not None:
            self._require_same_system(facts)
        self._mpi.on_first(lambda: remove_drafts(self.path))
        if facts is None:
            return None
        tables, vectors = checkpoint_file.read_arrays(self.path, self._layout, facts)
        same_steps = all(facts[name] == self._facts[name] for name in ("solver", "split"))
        vectors = {name: self._renumbering.inward(vector) for name, vector in vectors.items()}
        history, scalars = tables["history"].tolist(), facts["recurrence"]
        if scalars is None or not same_steps:
            return Saved(vectors["x"], history)
        steps = [tuple(row) for row in tables["coefficients"].reshape(-1, 3).tolist()]
        stored = scalars["cycle"]
        optional = {name: each for name, each in (stored | vectors).items() if name in _OPTIONAL + _ITERATES}
        cycle = Cycle(stored["unit"], stored["aim"], **optional)
        recurrence = Recurrence(
            vectors["r"], vectors["p"], vectors.get("best"),
            Coefficients(len(history) - 1 - len(steps), scalars["energy"], steps),
            cycle, Restarts(**scalars.get("restarts", {})), scalars["arrived"], scalars["tolerance"],
        )  # fmt: skip
        return Saved(vectors["x"], history, recurrence)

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

    def poll(self) -> tuple[bool, bool]:
        """Whether to save now, and whether to stop after. Once an iteration; the same on all ranks."""
        heard = self._mpi.signalled
        due = self._mpi.rank == 0 and not heard and monotonic() >= self._due
        self._mpi.signal(_STOP if signals.pending else _SAVE * due)
        return heard > 0, heard >= _STOP

    def finish(self, state: Saved | None) -> bool:
        """Save the end of a solve. Returns whether a signal has come too late for `poll`. Collective."""
        if state is not None:
            self.save(state, must=False)
        if (is_signalled := self._mpi.any(signals.pending)) and self._failure is not None:
            raise self._failure
        return is_signalled

    def save(self, state: Saved, must: bool) -> None:
        """Unless it `must` succeed, a save that fails does not end a solve that may yet finish."""
        tables, vectors, scalars = {"history": np.array(state.history)}, {"x": state.x}, None
        if (going := state.recurrence) is not None:
            tables["coefficients"] = np.ravel(going.coefficients.steps)
            vectors |= {"r": going.r, "p": going.p, "best": going.best}
            vectors |= {name: getattr(going.cycle, name) for name in _ITERATES}
            scalars = {
                "cycle": {"unit": going.cycle.unit, "aim": going.cycle.target}
                | {name: getattr(going.cycle, name) for name in _OPTIONAL},
                "restarts": asdict(going.restarts),
                "arrived": going.arrived,
                "energy": going.coefficients.energy,
                "tolerance": going.tolerance,
            }
        outward = {name: self._renumbering.outward(v) for name, v in vectors.items() if v is not None}
        try:
            checkpoint_file.save(
                self.path, self._layout, self._facts | {"recurrence": scalars}, tables, outward
            )
            self._failure = None
        except FileError as error:
            self._failure = error
            if must:
                raise
            with self._mpi.together():  # a warning may have been made an error
                if self._mpi.rank == 0:
                    warnings.warn(f"no checkpoint was saved: {error}", stacklevel=2)
        self._due = monotonic() + self._interval


def discard(paths: Sequence[str | None], mpi: Communicator) -> None:
    """Remove checkpoints that have served. If one cannot be, the next save reports why. Collective."""
    with mpi.together():
        for path in filter(None, paths if mpi.rank == 0 else ()):
            with suppress(OSError):
                os.remove(path)


def _parts(value: complex) -> tuple[float, float]:
    return value.real, value.imag
