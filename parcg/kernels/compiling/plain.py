"""The fallback: compile a kernel again by plain `numba.njit`, with documented options only."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numba
from numba.extending import is_jitted

_sources: dict[Any, tuple[Any, dict[str, Any]]] = {}
"""The Python function and the documented options of each kernel and helper."""


def register(dispatcher: Any, function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Record how to make a plain copy of a kernel or helper."""
    _sources[dispatcher] = function, options


@cache
def copy_of(dispatcher: Any) -> Any:
    """A plain dispatcher for the same function, which calls plain copies of its helpers too."""
    function, options = _sources[dispatcher]
    namespace = dict(function.__globals__)
    for name in function.__code__.co_names:
        if is_jitted(namespace.get(name)) and namespace[name] in _sources:
            namespace[name] = copy_of(namespace[name])
    return numba.njit(FunctionType(function.__code__, namespace), **options)
