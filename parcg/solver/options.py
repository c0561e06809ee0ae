"""A method's options, which are the keyword-only parameters of its function."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from parcg.arrays import Vector
from parcg.errors import InputError, real_number, whole_number
from parcg.methods import METHODS
from parcg.parallel.bases import given_vectors
from parcg.parallel.layout import Layout


def _flag(value: Any, name: str) -> bool:
    if value not in (0, 1):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


_CHECKS: dict[type, Any] = {bool: _flag, int: whole_number, float: real_number}


@cache
def _kinds(steps: Callable[..., Any]) -> dict[str, type]:
    parameters = inspect.signature(steps).parameters.values()
    return {each.name: type(each.default) for each in parameters if each.kind is each.KEYWORD_ONLY}


def has_options(given: Any) -> bool:
    return bool(given) if isinstance(given, Mapping) else given is not None


def method_with(options: Any) -> str:
    """The first method that has these options, which thereby choose it."""
    names = set(options) if isinstance(options, Mapping) else set()
    suited = (name for name, method in METHODS.items() if names and names <= _kinds(method.steps).keys())
    return next(suited, "auto")


def checked_options(
    method: str, given: Any, layout: Layout
) -> tuple[dict[str, Any], dict[str, list[Vector]]]:
    """The options that are numbers, and those that are lists of vectors. Collective."""
    if not has_options(given):  # on all ranks, as `checked_keywords` has shown
        return {}, {}
    kinds = {} if method == "auto" else _kinds(METHODS[method].steps)
    shared = {}
    with layout.mpi.errors_deferred():
        if not isinstance(given, Mapping):
            raise InputError(f"method_options must be a dict, not {given!r}")
        for name in given:
            if name not in kinds:
                raise InputError(
                    f"{name!r} is not an option of {method}; it has {', '.join(kinds) or 'none'}"
                )
        numbers = {name: _CHECKS[kinds[name]](given[name], name) for name in given if kinds[name] in _CHECKS}
        shared = {name: numbers.get(name) for name in given}
    layout.mpi.require_same(method_options=shared)
    return numbers, {
        name: given_vectors(given[name], layout, name) for name in sorted(given.keys() - numbers)
    }
