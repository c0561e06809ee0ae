"""The error for bad input, and the checks of plain arguments that raise it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """The input cannot be used. It is raised on every rank, and its message gives the cause.

    Examples
    --------
    >>> import parcg
    >>> try:
    ...     parcg.Layout.even(10, block_size=3)
    ... except parcg.InputError as error:
    ...     print(error)
    10 rows are not a whole number of blocks of 3
    """


class FileError(InputError, OSError):
    """A file cannot be read or written."""


@contextmanager
def file_errors(path: object, verb: str = "written") -> Iterator[None]:
    """Turn an OSError into a FileError that names the file."""
    try:
        yield
    except OSError as error:
        raise FileError(f"{path}: cannot be {verb}: {error.strerror or error}") from error


def whole_number(value: Any, name: str, least: int = 0) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def real_number(value: Any, name: str, least: float = 0.0) -> float:
    """`value` as a float, if it is finite and at least `least`."""
    if not isinstance(value, Real) or not least <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number, at least {least:g}, not {value!r}")
    return float(value)
