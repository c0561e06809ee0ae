"""Destroy parcg's own PETSc objects at points that all ranks reach together.

Destroying one is collective, and Python collects garbage at different times on different ranks. So an object
whose owner has gone is destroyed at the next `reserve` on its communicator, or when that is freed.
"""

import atexit
import weakref
from functools import cache
from typing import Any

import numpy as np

from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI
from parcg.petsc.library import PETSc


class _Registry:
    """The objects on one communicator, in the order of their creation, which the ranks share."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm.Dup()  # PETSc keeps attributes on it, which must outlive the objects
        self.groups: list[tuple[weakref.ref[Any], list[Any]]] = []


_registries: list[_Registry] = []


def reserve(owner: object, rows: Layout) -> tuple[Any, list[Any]]:
    """A communicator for the PETSc objects of `owner`, and the list in which to put them. Collective."""
    objects: list[Any] = []
    if rows.mpi.size == 1:  # petsc4py destroys a serial object with its last reference
        return PETSc.COMM_SELF, objects
    registry: Any = rows.comm.Get_attr(_key())
    if registry is None:
        registry = _Registry(rows.comm)
        rows.comm.Set_attr(_key(), registry)
        _registries.append(registry)
    groups = registry.groups
    is_used = rows.mpi.max_array(np.array([holder() is not None for holder, _ in groups], np.int64))
    registry.groups = []
    for group, used in zip(groups, is_used, strict=True):
        if used:
            registry.groups.append(group)
        else:
            destroy(group[1])
    registry.groups.append((weakref.ref(owner), objects))
    return registry.comm, objects


def destroy(objects: list[Any]) -> None:
    """Destroy the objects, the latest first, and empty the list. Collective."""
    while objects:
        objects.pop().destroy()


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=_free)


def _free(comm: MPI.Comm, key: int, registry: _Registry) -> None:
    if comm == MPI.COMM_WORLD or PETSc.Sys.isFinalized():  # MPI is ending
        return
    for _, objects in registry.groups:
        destroy(objects)
    registry.comm.Free()
    _registries.remove(registry)


@atexit.register
def _leave_to_the_system() -> None:
    """A rank may be exiting alone, and must not wait for the others. An extra reference spares an object."""
    if not PETSc.Sys.isFinalized():
        for registry in _registries:
            for _, objects in registry.groups:
                for each in objects:
                    each.incRef()
