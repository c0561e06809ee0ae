"""A user's function r → z, or a Matrix or Operator that stands for M⁻¹, as a preconditioner."""

from typing import Any

from parcg.arrays import Vector
from parcg.matrix.linear_map import Action, LinearMap
from parcg.matrix.user_code import UserFunction
from parcg.preconditioners.base import Inverse


class FunctionInverse(Inverse):
    """Unless it comes with an adjoint, it is taken to be its own."""

    from_matrix = False

    def __init__(self, given: Any, A: Action) -> None:
        forward = backward = given
        if isinstance(given, LinearMap):
            forward, backward = given.__matmul__, (given.H if given._action.has_adjoint else given).__matmul__
        self._forward, self._backward = (
            UserFunction(function, "the preconditioner", A.dtype, A.rows._team)
            for function in (forward, backward)
        )

    def apply(self, r: Vector, z: Vector) -> None:
        self._forward(r, z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self._backward(r, z)
