"""Shallow copies of objects that share most of their data, as `dataclasses.replace` makes them."""

from typing import Any, TypeVar

T = TypeVar("T")


def changed(thing: T, kind: type | None = None, /, **attributes: Any) -> T:
    """A copy with these attributes replaced, and perhaps of the subclass `kind`."""
    twin: Any = object.__new__(kind or type(thing))
    vars(twin).update(vars(thing), **attributes)
    return twin
