"""The coordinates and the discrete gradient that a program gives to a PC.

PETSc has no call to read them back. So parcg puts functions of its own in the place of those that the PC's
setters call, and passes each call on. What was given before that is out of reach.
"""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.ctypeslib import as_array, as_ctypes_type

from parcg.arrays import Vector
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.phases import is_complex_symmetric
from parcg.petsc.convert import copy_of, has_entries
from parcg.petsc.library import PETSc, call
from parcg.preconditioners.amg.ams import AMS, AMSByExtents

_HANDLE, _INTEGER = ctypes.c_void_p, as_ctypes_type(PETSc.IntType)
_GRADIENT, _EXTENTS = ["parcg_gradient"], [f"parcg_extent_{axis}" for axis in "xyz"]


class _Listener:
    """The hooks for one PC's setters. It is stored on the PC, so it lives as long as PETSc may call them."""

    def __init__(self) -> None:
        self.points: Vector | None = None
        self.originals: dict[bytes, Any] = {}
        self.hooks: dict[bytes, Any] = {}
        self._hook(
            b"PCSetCoordinates_C", self._keep_points, _INTEGER, _INTEGER, ctypes.POINTER(ctypes.c_double)
        )
        self._hook(b"PCHYPRESetDiscreteGradient_C", partial(_compose, _GRADIENT), _HANDLE)
        self._hook(b"PCHYPRESetEdgeConstantVectors_C", partial(_compose, _EXTENTS), *[_HANDLE] * 3)

    def _hook(self, name: bytes, keep: Callable[..., None], *types: Any) -> None:
        prototype = ctypes.PYFUNCTYPE(ctypes.c_int, _HANDLE, *types)

        def hook(*arguments: Any) -> int:
            keep(*arguments)
            return prototype(self.originals[name])(*arguments) if self.originals[name] else 0

        self.hooks[name] = prototype(hook)

    def _keep_points(self, handle: int, dimensions: int, count: int, points: Any) -> None:
        self.points = as_array(points, (count, dimensions)).copy() if count else np.empty((0, dimensions))


def _compose(keys: list[str], pc: int, *handles: int | None) -> None:
    for key, handle in zip(keys, handles, strict=True):
        call("PetscObjectCompose", pc, key.encode(), _HANDLE(handle))


def listen(pc: Any) -> None:
    """From now on, and until its type changes, keep what the PC is given."""
    listener = pc.getAttr("parcg_listener") or _Listener()
    pc.setAttr("parcg_listener", listener)
    for name, hook in listener.hooks.items():
        call("PetscObjectQueryFunction_Private", pc.handle, name, ctypes.byref(present := _HANDLE()))
        if present.value != ctypes.cast(hook, _HANDLE).value:
            listener.originals[name] = present.value
            call("PetscObjectComposeFunction_Private", pc.handle, name, hook)


def stop_listening(pc: Any) -> None:
    listener = pc.getAttr("parcg_listener")
    for name, original in listener.originals.items() if listener else ():
        call("PetscObjectComposeFunction_Private", pc.handle, name, _HANDLE(original))


def coordinates_of(pc: Any) -> Vector | None:
    listener = pc.getAttr("parcg_listener")
    return listener.points if listener else None


def ams_of(pc: Any, P: ParOperator) -> AMS | None:
    """AMS, if the PC was given a gradient of lowest-order edges for P, and their geometry. Collective."""
    gradient = pc.query(_GRADIENT[0])
    if not gradient or not has_entries(gradient) or not isinstance(P, ParMatrix) or not P.has_full_diagonal():
        return None
    if gradient.getSize()[0] != P.rows.size or (P.asymmetry is not None and not is_complex_symmetric(P)):
        return None
    G, points = copy_of(gradient, P.rows.comm), coordinates_of(pc)
    if P.rows.mpi.any((np.diff((G.to_local() != 0).indptr) > 2).any()):
        return None
    extents = [vector.getArray(readonly=True).real.copy() for vector in map(pc.query, _EXTENTS) if vector]
    if extents:
        return AMSByExtents(G, np.column_stack(extents))
    return None if P.rows.mpi.any(points is None) else AMS(G, np.asarray(points))
