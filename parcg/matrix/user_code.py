"""Call a user's vector function so that an exception on one rank cannot leave the others waiting."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from parcg.arrays import Vector, as_vector
from parcg.errors import InputError
from parcg.parallel.communicator import Communicator


class UserFunction(threading.local):
    """y = function(x). If that raises, y is zero, and the next reduction raises the error on all ranks.

    A real operator's function gets the real and imaginary parts of a complex x in two calls.
    Each thread has its own buffer for the argument.
    """

    def __init__(
        self, function: Callable[[Vector], Any], name: str, dtype: np.dtype, mpi: Communicator
    ) -> None:
        self._function = function
        self._name = name
        self._dtype = dtype
        self._mpi = mpi
        self._argument = np.empty(0, dtype)

    def __call__(self, x: Vector, y: Vector) -> None:
        if x.dtype == self._dtype:
            y[:] = self._evaluate(x, y)
        else:
            y[:] = self._evaluate(x.real, y)
            y += 1j * self._evaluate(x.imag, y)

    def _evaluate(self, x: Vector, y: Vector) -> Vector | float:
        # Pass a copy, since the function may overwrite its argument.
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
