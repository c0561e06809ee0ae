"""Let a Python KSP answer `KSPMatSolve`, which petsc4py does not pass on."""

import ctypes
import traceback
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from parcg.petsc.library import PETSc, address_of, call

_WORD = ctypes.sizeof(ctypes.c_void_p)
_SLOT = 3  # of matsolve, in a KSP's table of operations, which begins with buildsolution
_LONGEST_HEADER = 128  # words before that table
_ERROR_IN_LIBRARY = 76
_Function = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


def _word(handle: int, place: int) -> ctypes.c_void_p:
    return ctypes.c_void_p.from_address(handle + place * _WORD)


@cache
def _place() -> int | None:
    """Where a KSP has its matsolve, or None unless "preonly" has one there and "cg" has not."""
    with_one, without = (PETSc.KSP().create(PETSc.COMM_SELF) for _ in range(2))
    with_one.setType("preonly")
    without.setType("cg")
    first = address_of("KSPBuildSolutionDefault")
    table = next(
        (k for k in range(_LONGEST_HEADER) if first and _word(without.handle, k).value == first), None
    )
    is_found = (
        table is not None
        and _word(with_one.handle, table + _SLOT)
        and not _word(without.handle, table + _SLOT)
    )
    with_one.destroy()
    without.destroy()
    return table + _SLOT if table is not None and is_found else None


def install(ksp: Any, solve: Callable[[Any, Any, Any], None]) -> None:
    """Have `solve(ksp, B, X)` called, until `remove` or a change of the KSP's type."""
    if (place := _place()) is not None:
        _word(ksp.handle, place).value = ctypes.cast(_callback(solve), ctypes.c_void_p).value


def remove(ksp: Any) -> None:
    if (place := _place()) is not None:
        _word(ksp.handle, place).value = None


def is_transposed(ksp: Any, B: Any) -> bool:
    """Whether the call is `KSPMatSolveTranspose`. PETSc has no getter, but its residual shows it."""
    A, had_guess = ksp.getOperators()[0], ksp.getInitialGuessNonzero()
    if len(set(A.getSize())) > 1:
        return B.getSize()[0] != A.getSize()[0]
    vectors = probe, image, *_ = [A.createVecRight() for _ in range(5)]
    probe.array[:] = np.random.default_rng(probe.getOwnershipRange()[0]).uniform(size=probe.getLocalSize())
    A.mult(probe, image)
    ksp.setInitialGuessNonzero(True)
    work, residual, preconditioned = vectors[2:]
    arguments = (ctypes.c_void_p(each.handle) for each in (probe, work, residual, preconditioned, image))
    is_done = call("KSPInitialResidual", ksp.handle, *arguments)
    ksp.setInitialGuessNonzero(had_guess)
    differs = residual.norm() > 0
    for each in vectors:
        each.destroy()
    if not is_done:
        raise RuntimeError("KSPInitialResidual has failed")
    return differs


@cache
def _callback(solve: Callable[[Any, Any, Any], None]) -> Any:
    def callback(*handles: int) -> int:
        try:
            solve(*map(_wrapped, handles))
        except BaseException:  # it cannot pass through C
            traceback.print_exc()
            return _ERROR_IN_LIBRARY
        return 0

    return _Function(callback)


def _wrapped(handle: int) -> Any:
    """The petsc4py object for a C handle, found by composing it on a Vec and querying that."""
    holder = PETSc.Vec().create(PETSc.COMM_SELF)
    call("PetscObjectCompose", holder.handle, b"held", ctypes.c_void_p(handle))
    held = holder.query("held")
    holder.destroy()
    return held
