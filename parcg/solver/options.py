"""A method's options, which are the keyword-only parameters of its function."""

import inspect
from collections.abc import Mapping
from typing import Any

from parcg.errors import InputError, real_number, whole_number
from parcg.methods import METHODS
from parcg.parallel.bases import given_vectors
from parcg.parallel.layout import Layout


def checked_options(method: str, given: Any, layout: Layout) -> dict[str, Any]:
    """Collective."""
    parameters = inspect.signature(METHODS[method].steps).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}
    options: dict[str, Any] = {}
    with layout._team.together():
        if not isinstance(given, Mapping | None):
            raise InputError(f"method_options must be a dict, not {given!r}")
        for name, value in (given or {}).items():
            if name not in defaults:
                raise InputError(
                    f"{name!r} is not an option of {method}; it has {', '.join(defaults) or 'none'}"
                )
            if isinstance(defaults[name], bool) and value not in (0, 1):
                raise InputError(f"{name} must be True or False, not {value!r}")
            checks: dict[type, Any] = {
                bool: lambda value, _: bool(value),
                int: whole_number,
                float: real_number,
            }
            options[name] = checks[type(defaults[name])](value, name) if name != "directions" else None
    layout._team.require_same(method_options=options)
    if "directions" in options:
        options["directions"] = given_vectors((given or {})["directions"], layout, "directions")
    return options
