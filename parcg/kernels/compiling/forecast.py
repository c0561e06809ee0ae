"""Which kernels a run will want next, from the order in which typical runs have asked for them.

`make forecast` writes forecast.json. If it is out of date, kernels are merely compiled later.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any

from numba import types

PATH = Path(__file__).with_name("forecast.json")


def spelt(kind: Any) -> Any:
    """A Numba type, or a sequence of them, as plain data."""
    if isinstance(kind, tuple | types.BaseTuple):
        return [spelt(each) for each in kind]
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + " read-only" * (not kind.mutable)
    return str(kind)


def typed(spelling: Any) -> Any:
    if isinstance(spelling, list):
        return types.BaseTuple.from_types([typed(each) for each in spelling])
    name, *array = spelling.split()
    scalar = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(scalar, int(array[0]), array[1], readonly=len(array) > 2) if array else scalar


@cache
def _load() -> dict[str, Any]:
    return json.loads(PATH.read_text()) if PATH.exists() else {"kernels": [], "runs": {}}


def kernels() -> list[list[Any]]:
    """The name and the arguments' types of all that the defaults can reach on real numbers."""
    return list(_load()["kernels"])


def ahead(asked: list[list[Any]]) -> tuple[list[int], list[int]]:
    """The numbers of the kernels that all the likeliest runs go on to, and of those that the first does."""
    known = kernels()
    numbers = [known.index(kernel) for kernel in asked if kernel in known]
    if asked[-1] not in known:
        return [], []
    runs = [run for run in _load()["runs"].values() if numbers[-1] in run]
    shared = [len(set(numbers) & set(run)) for run in runs]
    rests = [
        run[run.index(numbers[-1]) + 1 :] for run, n in zip(runs, shared, strict=True) if n == max(shared)
    ]
    likely = rests[0] if rests else []
    return [number for number in likely if all(number in rest for rest in rests)], likely
