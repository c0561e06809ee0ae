"""From arguments to a system and a solver's keywords."""

import inspect
import os
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from parcg import gallery
from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.io import read_matrix, read_vector
from parcg.matrix.matrix import Matrix
from parcg.parallel.noise import random_vector
from parcg.parallel.team import Team
from parcg.preconditioners.choice import RECIPES, name_of


@dataclass(frozen=True)
class Problem:
    A: Matrix
    b: Vector
    x0: Vector | None
    solution: Vector | None
    """Known if b was made from it."""
    load_seconds: float


def load_matrix(arguments: Namespace) -> Matrix:
    source: str = arguments.source
    name, _, options = source.partition(":")
    if Team.of(None).on_first(lambda: os.path.lexists(source)):
        return read_matrix(source, block_size=arguments.block_size, scalar=arguments.scalar)
    if name not in gallery.__all__:
        raise InputError(f"{source}: no such file, and no model problem ({', '.join(gallery.__all__)})")
    size, _, options = options.partition(",")
    if not size:
        raise InputError(f"a model problem needs a size, such as {name}:100")
    sides = tuple(map(_value, size.removeprefix("n=").split("x")))
    build = getattr(gallery, name)
    return build(sides if len(sides) > 1 else sides[0], **_options(options, name, build))


def load_problem(arguments: Namespace) -> Problem:
    started = perf_counter()
    A, solution, x0 = load_matrix(arguments), None, None
    if arguments.near_nullspace:
        A.near_nullspace = [read_vector(path, A.columns) for path in arguments.near_nullspace]
    if arguments.rhs is None:
        solution = np.ones(A.columns._count)
        b = A @ solution
    elif arguments.rhs == "random":
        b = random_vector(A.rows)
    elif arguments.rhs == "ones":
        b = np.ones(A.rows._count)
    else:
        b = read_vector(arguments.rhs, A.rows, scalar=arguments.scalar)
    if arguments.x0 is not None:
        x0 = read_vector(arguments.x0, A.columns, scalar=arguments.scalar)
    return Problem(A, b, x0, solution, A.rows._team.max(perf_counter() - started))


def solver_keywords(arguments: Namespace) -> dict[str, Any]:
    method, _, options = arguments.method.lower().partition(":")
    return {name: getattr(arguments, name) for name in ("rtol", "atol", "maxiter")} | {
        "method": method,
        "method_options": _pairs(options),
        "preconditioner": preconditioner(arguments.preconditioner),
        "check": False,
    }


def preconditioner(text: str) -> Any:
    name, _, options = text.lower().partition(":")
    if name in RECIPES:
        return RECIPES[name](**_options(options, name, RECIPES[name]))
    return name_of(text.lower())


def _options(text: str, name: str, function: Callable[..., Any]) -> dict[str, Any]:
    """Keywords for `function`, from text such as contrast=1e6,seed=3."""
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
