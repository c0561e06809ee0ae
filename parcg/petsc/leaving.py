"""Remove our Python contexts at exit: petsc4py 3.18 would destroy them after Python has ended, and crash."""

import atexit

from parcg.petsc.library import PETSc, call

_PLAIN_TYPES = {"KSP": b"gmres", "PC": b"none"}

alive: dict[int, str] = {}
"""The handles of the objects that have one of our contexts, in the same order on all ranks."""


@atexit.register
def _remove_contexts() -> None:
    if not PETSc.Sys.isFinalized():
        for handle, kind in list(alive.items()):
            if handle in alive:
                call("PetscObjectReference", handle)  # so that a Python Mat in it is never destroyed
                call(f"{kind}SetType", handle, _PLAIN_TYPES[kind])  # its owner will still reset it
