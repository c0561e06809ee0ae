"""The keywords of `solve` and `Solver`: their types, their defaults and their checks."""

import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any, TypedDict, TypeVar, cast

from numpy.typing import ArrayLike

from parcg.errors import InputError, real_number, whole_number
from parcg.matrix.kind import ProblemKind
from parcg.matrix.partition import PARTITIONS
from parcg.methods import METHODS, NAMES
from parcg.parallel.communicator import Communicator
from parcg.preconditioners.choice import PreconditionerLike, name_of
from parcg.solver.options import has_options
from parcg.solver.problem import FromMatrix
from parcg.solver.state import Callback

F = TypeVar("F", bound=Callable[..., Any])

# In exact arithmetic CG ends within n steps. Rounding can take it several times as many.
_STEPS_PER_UNKNOWN, _FEWEST_STEPS = 10, 10_000


class Keywords(TypedDict, total=False):
    method: str
    preconditioner: PreconditionerLike
    rtol: float
    atol: float
    maxiter: int | None
    callback: Callback | None
    check: bool
    method_options: Mapping[str, object] | None
    error_rtol: float | None
    partition: str | None
    reproducible: bool
    nullspace: ArrayLike | None
    checkpoint: str | os.PathLike[str] | None
    checkpoint_interval: float
    relative_to: str
    recycle: int
    backward_rtol: float | None


DEFAULTS: dict[str, Any] = dict.fromkeys(Keywords.__annotations__) | {
    "method": "auto",
    "preconditioner": "auto",
    "rtol": 1e-8,
    "atol": 0.0,
    "check": True,
    "reproducible": False,
    "checkpoint_interval": 600.0,
    "relative_to": "b",
    "recycle": 0,
}


def takes_keywords(function: F) -> F:
    """Show `help` and `inspect` each keyword, in place of **keywords."""
    signature = inspect.signature(function)
    keywords = (
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name], annotation=kind)
        for name, kind in Keywords.__annotations__.items()
    )
    vars(function)["__signature__"] = signature.replace(
        parameters=[*list(signature.parameters.values())[:-1], *keywords]
    )
    return function


def checked_keywords(mpi: Communicator, given: Mapping[str, Any]) -> Keywords:
    """All the keywords, if they are sound and the ranks agree on them. Collective."""
    keywords = DEFAULTS | dict(given)
    method, partition, callback = keywords["method"], keywords["partition"], keywords["callback"]
    shared: dict[str, Any] = {}
    with mpi.errors_deferred():
        for name in sorted(given.keys() - DEFAULTS):
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        if not isinstance(method, str) or method not in NAMES:
            raise InputError(f"the method {method!r} is unknown: choose from {', '.join(NAMES)}")
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {callback!r}")
        if partition not in (None, *PARTITIONS):
            raise InputError(f"partition must be None or one of {', '.join(PARTITIONS)}, not {partition!r}")
        if not isinstance(keywords["relative_to"], str) or keywords["relative_to"] not in ("b", "start"):
            raise InputError(f'relative_to must be "b" or "start", not {keywords["relative_to"]!r}')
        keywords["checkpoint_interval"] = real_number(keywords["checkpoint_interval"], "checkpoint_interval")
        plain: dict[str, Any] = {name: real_number(keywords[name], name) for name in ("rtol", "atol")}
        plain |= {name: bool(keywords[name]) for name in ("check", "reproducible")}
        plain |= {
            "recycle": whole_number(keywords["recycle"], "recycle"),
            "relative_to": keywords["relative_to"],
        }
        optional = {"error_rtol": real_number, "backward_rtol": real_number, "maxiter": whole_number}
        for name, check in optional.items():
            if keywords[name] is not None:
                plain[name] = check(keywords[name], name)
        keywords |= plain
        shared = {name: keywords[name] for name in ("method", "partition", *optional, *plain)}
        shared |= {name: keywords[name] is not None for name in ("nullspace", "checkpoint")}
        shared["method_options"] = has_options(keywords["method_options"])
        given = keywords["preconditioner"]
        shared["preconditioner"] = name_of(given.preconditioner if isinstance(given, FromMatrix) else given)
    mpi.require_same(**shared)
    return cast(Keywords, keywords)


def iteration_limit(maxiter: int | None, unknowns: int) -> int:
    return max(_FEWEST_STEPS, _STEPS_PER_UNKNOWN * unknowns) if maxiter is None else maxiter


def require_compatible(keywords: Keywords, options: dict[str, Any], name: str) -> None:
    """Refuse a combination that cannot work, for the method `name` and its `options`."""
    method, partition = METHODS[name], keywords["partition"]
    has_estimates = method.estimates_error and not any(map(options.get, method.options_without_estimates))
    if keywords["error_rtol"] is not None and not has_estimates:
        raise InputError('error_rtol needs the iterates and coefficients of plain CG: use method="cg"')
    if keywords["nullspace"] is not None and method.problem is ProblemKind.LEAST_SQUARES:
        raise InputError(f"{name} finds a least-squares solution by itself, and takes no nullspace")
    if keywords["reproducible"] and not method.can_be_reproducible:
        raise InputError(f"{name} cannot be reproducible: some of its sums depend on the split")
    if keywords["relative_to"] == "start" and keywords["error_rtol"] is not None:
        raise InputError('relative_to="start" is for rtol, in whose place error_rtol stands')
    if keywords["relative_to"] == "start" and method.problem is ProblemKind.LEAST_SQUARES:
        raise InputError(f'{name} cannot take relative_to="start": solve for the correction to x0 instead')
    if keywords["reproducible"] and keywords["recycle"]:
        raise InputError("recycle cannot be reproducible: its sums depend on the split")
    if keywords["reproducible"] and partition not in (None, "rcm"):
        raise InputError(f'partition="{partition}" depends on the rank count, so it cannot be reproducible')
