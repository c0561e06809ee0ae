"""Call a user's function from vector to vector, so that no fault in it can strand the other ranks."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from parcg.arrays import Vector, as_vector
from parcg.errors import InputError
from parcg.parallel.communicator import Communicator


class UserFunction(threading.local):
    """y = function(x). An exception waits for the next sum over the ranks, and y is zero meanwhile.

    A function that belongs to a real matrix is given the parts of a complex x one after the other.
    Each thread has its own copy of x.
    """

    def __init__(
        self, function: Callable[[Vector], Any], name: str, dtype: np.dtype, mpi: Communicator
    ) -> None:
        self._function, self._name, self._dtype, self._mpi = function, name, dtype, mpi
        self._argument = np.empty(0, dtype)

    def __call__(self, x: Vector, y: Vector) -> None:
        if x.dtype == self._dtype:
            y[:] = self._evaluate(x, y)
        else:
            y[:] = self._evaluate(x.real, y)
            y += 1j * self._evaluate(x.imag, y)

    def _evaluate(self, x: Vector, y: Vector) -> Vector | float:
        # A copy, since the function may work in place.
        if len(self._argument) != len(x):
            self._argument = np.empty(len(x), self._dtype)
        self._argument[:] = x
        try:
            result = as_vector(self._function(self._argument), len(y), f"the result of {self._name}")
            if result.dtype.kind == "c" and y.dtype.kind != "c":
                raise InputError(
                    f"{self._name} returned complex values in a real problem: "
                    "give Operator dtype=complex, or make b complex"
                )
        except BaseException as error:
            self._mpi.defer(error)
            return 0.0
        return result
