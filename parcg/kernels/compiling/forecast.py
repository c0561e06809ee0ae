"""Predict which kernels a run will need next, from the order in which typical runs have called them.

`make forecast` writes forecast.json. If it is out of date, kernels are merely compiled later.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any

from numba import types

from parcg.kernels.compiling.columns import ARRAY, ENTRY

PATH = Path(__file__).with_name("forecast.json")


def encode(kind: Any) -> Any:
    """A Numba type, or a sequence of them, as JSON data."""
    if isinstance(kind, tuple | types.BaseTuple):
        return [encode(each) for each in kind]
    if isinstance(kind, types.Array):
        suffix = "" if kind.mutable else " read-only"
        return f"{kind.dtype} {kind.ndim} {kind.layout}{suffix}"
    return str(kind)


def decode(encoded: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(encoded, list):
        return types.BaseTuple.from_types([decode(each) for each in encoded])
    name, *array = encoded.split()
    if name == ENTRY.name:
        return ARRAY
    scalar = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(scalar, int(array[0]), array[1], readonly=len(array) > 2) if array else scalar


@cache
def _load() -> dict[str, Any]:
    return json.loads(PATH.read_text()) if PATH.exists() else {"kernels": [], "runs": {}}


def kernels() -> list[list[Any]]:
    """The name and argument types of every kernel that the default options can call on real numbers."""
    return list(_load()["kernels"])


def cost(number: int) -> int:
    """A rough guide to the time that a kernel takes to compile: the length of its argument types."""
    return len(str(_load()["kernels"][number][1]))


def predict(asked: list[list[Any]]) -> tuple[list[int], list[int]]:
    """The kernels that are sure to follow those `asked` for, and those likely to, as indices in `kernels`.

    The recorded runs that have most kernels in common with this one are taken. The sure kernels follow in all
    of them, and the likely ones in the first. Nothing follows a kernel that those runs do not call.
    """
    known = kernels()
    if asked[-1] not in known:
        return [], []
    numbers = {known.index(kernel) for kernel in asked if kernel in known}
    last = known.index(asked[-1])
    runs = _load()["runs"].values()
    most = max((len(numbers.intersection(run)) for run in runs), default=0)
    closest = [run for run in runs if len(numbers.intersection(run)) == most]
    rests = [run[run.index(last) + 1 :] for run in closest if last in run]
    likely = rests[0] if rests else []
    return [number for number in likely if all(number in rest for rest in rests)], likely
