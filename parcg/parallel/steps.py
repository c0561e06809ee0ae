"""The steps of an iteration: kernels, halo exchanges and sums.

Code that takes its steps through a `Runner` is written once. `AT_ONCE` takes each step from Python, and the
recorder in `by_address.py` writes them in a table, which one compiled call then runs.
"""

from collections.abc import Callable, Sequence
from copy import copy
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar

from parcg.arrays import Vector
from parcg.parallel.mpi import MPI

if TYPE_CHECKING:
    from parcg.parallel.unchecked_sums import UncheckedSums

T = TypeVar("T", bound="Recordable")
_start, _wait = MPI.Prequest.Startall, MPI.Request.Waitall


class Runner:
    """Takes each step at once."""

    def __call__(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        return kernel(*arguments)

    def zero(self, v: Vector) -> None:
        v.fill(0.0)

    def copy(self, source: Vector, target: Vector) -> None:
        target[:] = source

    def start(self, requests: list[MPI.Prequest]) -> None:
        _start(requests)

    def wait(self, requests: list[MPI.Prequest], timer: Vector | None = None) -> None:
        """The time that it takes is added to timer[0]."""
        if timer is None:
            _wait(requests)
            return
        started = perf_counter()
        _wait(requests)
        timer[0] += perf_counter() - started

    def sums(self, over: "UncheckedSums", values: Sequence[float]) -> Sequence[float]:
        """The sums over the ranks of the results of the last kernel."""
        return over.sums(*values)


AT_ONCE = Runner()


class Recordable:
    """A part of an iteration, which may take its steps through `run`."""

    run = AT_ONCE

    def on(self: T, run: Runner) -> T:
        """A copy that shares all the arrays, and takes its steps through another runner."""
        new = copy(self)
        new.run = run
        return new


def is_recordable(part: object) -> bool:
    """Whether its class says, by `RECORDABLE = True`, that it takes all its steps through `run`.

    A subclass does not inherit that, since it may add Python code, which a table would leave out.
    """
    return vars(type(part)).get("RECORDABLE", False)
