"""Keep the user's PC aside, unchanged, so that PETSc does not set up what parcg would not use."""

import ctypes
from typing import Any

from parcg.petsc.library import PETSc, call


class StandIn:
    """Gives the KSP a PC of type none, until `leave`."""

    def __init__(self, ksp: Any) -> None:
        self._users, self._own = ksp.getPC(), PETSc.PC().create(ksp.getComm())
        self._own.setOptionsPrefix(self._users.getOptionsPrefix())
        self._own.setTabLevel(self._users.getTabLevel())
        self._own.setType("none")
        self._own.setOperators(*self._users.getOperators())
        self._own.setReusePreconditioner(reuses(self._users))
        self._operators, self._reuse = _handles(self._own), reuses(self._own)
        ksp.setPC(self._own)

    def is_in_place(self, ksp: Any) -> bool:
        return ksp.getPC() == self._own and self._own.getType() == "none"

    def synchronize(self) -> None:
        """The two act as one PC: operators or a reuse flag that were given to either go to both."""
        own, users = self._own, self._users
        if _handles(own) != _handles(users):
            source, target = (users, own) if _handles(own) == self._operators else (own, users)
            target.setOperators(*source.getOperators())
        if reuses(own) != reuses(users):
            (own if reuses(own) == self._reuse else users).setReusePreconditioner(not self._reuse)
        self._operators, self._reuse = _handles(own), reuses(own)

    def leave(self, ksp: Any) -> None:
        """Put the user's PC back, unless they have since set another, or given this one a type."""
        if ksp.getPC() == self._own:
            self.synchronize()
            kind, options = self._own.getType(), PETSc.Options(self._own.getOptionsPrefix())
            by_option = kind != "none" and kind == options.getString("pc_type", "")
            if by_option:
                self._users.setFromOptions()  # the call was meant for it
            if by_option or kind == "none":
                ksp.setPC(self._users)
        self._users.destroy()  # these give up only our references
        self._own.destroy()


def reuses(pc: Any) -> bool:
    """Whether the PC is to be kept when its operator changes."""
    flag = ctypes.c_int(0)
    call("PCGetReusePreconditioner", pc.handle, ctypes.byref(flag))
    return bool(flag.value)


def _handles(pc: Any) -> list[int]:
    return [mat.handle for mat in pc.getOperators()]
