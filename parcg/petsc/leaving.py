"""petsc4py 3.18 destroys what is left after Python has ended, and crashes on a Python context."""

import atexit

from parcg.petsc.library import PETSc, call

_PLAIN_TYPES = {"KSP": b"gmres", "PC": b"none"}

alive: dict[int, str] = {}
"""The handles of the objects that have one of our contexts, in an order that the ranks share."""


@atexit.register
def _leave_before_python_ends() -> None:
    if not PETSc.Sys.isFinalized():
        for handle, kind in list(alive.items()):
            if handle in alive:
                call("PetscObjectReference", handle)  # spares a Python Mat that it holds
                call(f"{kind}SetType", handle, _PLAIN_TYPES[kind])  # its owner will still reset it
