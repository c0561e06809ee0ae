"""From what the user gave as `preconditioner=` to an inverse."""

from typing import Any

from parcg.errors import InputError
from parcg.matrix.linear_map import Action, LinearMap
from parcg.matrix.share import Share
from parcg.preconditioners.base import Inverse, Preconditioner
from parcg.preconditioners.block_jacobi import BlockJacobi
from parcg.preconditioners.function import FunctionInverse
from parcg.preconditioners.ic import IC
from parcg.preconditioners.jacobi import Jacobi, Weights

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


def build(given: Any, A: Action) -> tuple[str, Inverse]:
    """The name of the preconditioner that is used, and its inverse. Collective."""
    name = name_of(given)
    if name == "auto":
        return build(_automatic(A), A)
    if name == "none":
        return name, Weights()
    if name == "function":
        return name, FunctionInverse(given.__matmul__ if isinstance(given, LinearMap) else given, A)
    return name, (RECIPES[given]() if isinstance(given, str) else given)._build(A)


def _automatic(A: Action) -> Preconditioner | None:
    if A.diagonal is None or A.rows._team.any(not A.diagonal.all()):
        return None
    return IC() if isinstance(A, Share) else Jacobi()
