"""Choices as a command line spells them: a name, and after a colon its options, as in ic:levels=1."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from parcg.errors import InputError
from parcg.preconditioners.choice import PRECONDITIONERS, name_of


def method_keywords(text: str) -> dict[str, Any]:
    method, _, options = text.lower().partition(":")
    return {"method": method, "method_options": _pairs(options)}


def preconditioner(text: str) -> Any:
    name, _, options = text.lower().partition(":")
    if name in PRECONDITIONERS:
        return PRECONDITIONERS[name](**keywords_for(PRECONDITIONERS[name], name, options))
    return name_of(text.lower())


def keywords_for(function: Callable[..., Any], name: str, text: str) -> dict[str, Any]:
    """From text such as contrast=1e6,seed=3."""
    known = [
        option
        for option in inspect.signature(function).parameters
        if option not in ("n", "comm", "near_nullspace")
    ]
    options = _pairs(text)
    for option in sorted(options.keys() - known):
        raise InputError(f"{option!r} is not an option of {name}; it has {', '.join(known) or 'none'}")
    return options


def _pairs(text: str) -> dict[str, Any]:
    """A name without a value stands for True."""
    pairs = (pair.partition("=") for pair in text.split(",") if pair)
    return {
        name.strip().replace("-", "_"): _value(value) if equals else True for name, equals, value in pairs
    }


def _value(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)
