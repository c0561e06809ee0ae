"""A limit on the work of a set-up whose cost is known only as it goes, such as a threshold factorisation."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from parcg.errors import InputError

_MULTIPLY_ADD = 2.0  # in a sparse elimination, in the unit of work of "auto"
_limit = ContextVar("limit", default=math.inf)


class OverBudget(InputError):
    """A set-up has been given up. Only "auto" sets a limit, and it then takes another preconditioner."""


@contextmanager
def limited_to(work: float) -> Iterator[None]:
    """The limit holds on each rank, and for the parts of a preconditioner too."""
    token = _limit.set(work)
    try:
        yield
    finally:
        _limit.reset(token)


def require(multiply_adds: float) -> None:
    """Give the set-up up, if a forecast of its work is too high. Call this inside `mpi.together()`."""
    if _MULTIPLY_ADD * multiply_adds > _limit.get():
        raise OverBudget("its set-up would cost too much")
