"""Load petsc4py, or say how to get it, and reach the calls that it lacks."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from parcg.errors import InputError
from parcg.parallel.mpi import MPI  # noqa: F401  (mpi4py is to start MPI, not PETSc)

try:
    import petsc4py

    if "petsc4py.PETSc" not in sys.modules:
        petsc4py.init([])
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(
        "this needs petsc4py, built with the MPI that mpi4py uses: load your site's, or install both from "
        "conda-forge. `pip install petsc petsc4py` works only with that MPI's mpicc on the PATH, and "
        f"otherwise builds a PETSc without MPI. Python said: {error}"
    ) from error

__all__ = ["PETSc", "address_of", "call", "require_double_precision", "silent_errors"]


def require_double_precision() -> None:
    if np.dtype(PETSc.RealType) != np.float64:
        raise InputError("parcg works in double precision, and this PETSc was built for another")


def call(name: str, handle: int | None, *arguments: Any) -> bool:
    """Call a C function of PETSc's on an object. False, if it fails or cannot be reached."""
    function = _function(name)
    return function is not None and function(ctypes.c_void_p(handle), *arguments) == 0


def address_of(name: str) -> int | None:
    """The address of one of PETSc's C functions, or None if it cannot be reached."""
    function = _function(name)
    return None if function is None else ctypes.cast(function, ctypes.c_void_p).value


@contextmanager
def silent_errors() -> Iterator[None]:
    """A `call` that fails neither prints nor aborts, whatever error handler the program has chosen."""
    handler = address_of("PetscReturnErrorHandler")
    is_pushed = handler is not None and call("PetscPushErrorHandler", handler, None)
    try:
        yield
    finally:
        if is_pushed:
            _function("PetscPopErrorHandler")()


@cache
def _function(name: str) -> Any:
    try:
        return getattr(ctypes.PyDLL(PETSc.__file__), name)  # the search covers the libraries it links to
    except (OSError, AttributeError):
        return None
