"""A user's function r → z as a preconditioner."""

from collections.abc import Callable
from typing import Any

from parcg.arrays import Vector
from parcg.matrix.linear_map import Action
from parcg.matrix.user_code import UserFunction
from parcg.preconditioners.base import Inverse


class FunctionInverse(Inverse):
    from_matrix = False

    def __init__(self, function: Callable[[Vector], Any], A: Action) -> None:
        self._function = UserFunction(function, "the preconditioner", A.dtype, A.rows._team)

    def apply(self, r: Vector, z: Vector) -> None:
        self._function(r, z)
