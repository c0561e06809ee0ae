"""From what the user gave as `preconditioner=` to an inverse."""

from typing import Any

from parcg.errors import InputError
from parcg.matrix.linear_map import Action, LinearMap
from parcg.matrix.share import Share
from parcg.preconditioners.base import Inverse, Preconditioner
from parcg.preconditioners.block_jacobi import BlockJacobi
from parcg.preconditioners.function import FunctionInverse
from parcg.preconditioners.ic import IC
from parcg.preconditioners.jacobi import Diagonal, Jacobi

RECIPES: dict[str, type[Preconditioner]] = {recipe._name: recipe for recipe in (Jacobi, BlockJacobi, IC)}
NAMES = ("auto", "none", *RECIPES)


def name_of(given: Any) -> str:
    """A name that the ranks can compare. Refuses what is no preconditioner."""
    if given is None:
        return "none"
    if isinstance(given, Preconditioner) or (isinstance(given, str) and given in NAMES):
        return str(given)
    if isinstance(given, LinearMap) or (callable(given) and not isinstance(given, type)):
        return "function"
    raise InputError(
        f"the preconditioner {given!r} is unknown: give None, a function r -> z, an object such as "
        f"parcg.preconditioners.IC(), or one of {', '.join(NAMES)}"
    )


def resolve(given: Any, A: Action) -> Any:
    """A recipe, a function or None, for whatever the user gave. Collective."""
    if not isinstance(given, str):
        return given
    if given == "auto":
        return _automatic(A)
    return None if given == "none" else RECIPES[given]()


def build(resolved: Any, A: Action) -> Inverse:
    """Collective."""
    if resolved is None:
        return Diagonal()
    if isinstance(resolved, Preconditioner):
        return resolved._build(A)
    return FunctionInverse(resolved.__matmul__ if isinstance(resolved, LinearMap) else resolved, A)


def _automatic(A: Action) -> Preconditioner | None:
    if A.diagonal is None or A.rows._team.any(not A.diagonal.all()):
        return None
    return IC() if isinstance(A, Share) else Jacobi()
