"""Set the user's PC aside, unchanged, so that PETSc does not set up what parcg would not use."""

import ctypes
from typing import Any

from parcg.petsc.library import PETSc, call

_HELD = "DM", "ApplicationContext"
"""What a program may have stored in its PC, and will look for in the one that `getPC` returns."""


class StandIn:
    """Gives the KSP a PC of type none, until `leave`."""

    def __init__(self, ksp: Any) -> None:
        self.users_pc = ksp.getPC()
        self._own = PETSc.PC().create(ksp.getComm())
        self._own.setOptionsPrefix(self.users_pc.getOptionsPrefix())
        self._own.setTabLevel(self.users_pc.getTabLevel())
        self._own.setType("none")
        self._own.setOperators(*self.users_pc.getOperators())
        self._own.setReusePreconditioner(reuses(self.users_pc))
        for name in _HELD:
            _copy(name, self.users_pc, self._own)
        self._operators = _handles(self._own)
        self._reuse = reuses(self._own)
        self._first_type_option = _type_option(self._own)
        self._is_skipping_options = False
        ksp.setPC(self._own)

    def is_in_place(self, ksp: Any) -> bool:
        return ksp.getPC() == self._own and self._own.getType() == "none"

    def pass_options_on(self, ksp: Any) -> None:
        """During `KSPSetFromOptions`, let the user's PC read the options in place of this one.

        From 3.25, PETSc reads the PC's options last, and would then set up this one with the user's type.
        Earlier versions read them first, and `leave` has already passed them on.
        """
        if PETSc.Sys.getVersion() >= (3, 25):
            self.users_pc.setFromOptions()
            self._is_skipping_options = call("KSPSetSkipPCSetFromOptions", ksp.handle, 1)

    def stop_skipping_options(self, ksp: Any) -> None:
        if self._is_skipping_options:
            call("KSPSetSkipPCSetFromOptions", ksp.handle, 0)
            self._is_skipping_options = False

    def synchronize(self) -> None:
        """The two act as one PC: operators or a reuse flag that were given to either go to both."""
        own, users = self._own, self.users_pc
        if _handles(own) != _handles(users):
            source, target = (users, own) if _handles(own) == self._operators else (own, users)
            target.setOperators(*source.getOperators())
        if reuses(own) != reuses(users):
            unchanged = own if reuses(own) == self._reuse else users
            unchanged.setReusePreconditioner(not self._reuse)
        _copy("DM", own, users)  # the KSP gives its own to the PC that it has
        self._operators = _handles(own)
        self._reuse = reuses(own)

    def leave(self, ksp: Any) -> None:
        """Put the user's PC back, unless they have since set another, or given this one a type."""
        self.stop_skipping_options(ksp)
        if ksp.getPC() == self._own:
            self.synchronize()
            kind = self._own.getType()
            option = _type_option(self._own)
            # The type none is also this PC's own, so it counts only if the option is new.
            by_option = kind == option and (kind != "none" or option != self._first_type_option)
            if by_option:
                self.users_pc.setFromOptions()  # the option was meant for the user's PC
            if by_option or kind == "none":
                ksp.setPC(self.users_pc)
        self.users_pc.destroy()  # only drops a reference
        self._own.destroy()


def reuses(pc: Any) -> bool:
    """Whether the PC is to be kept when its operator changes."""
    flag = ctypes.c_int(0)
    call("PCGetReusePreconditioner", pc.handle, ctypes.byref(flag))
    return bool(flag.value)


def _copy(name: str, source: Any, target: Any) -> None:
    pointer = ctypes.c_void_p()
    if call(f"PCGet{name}", source.handle, ctypes.byref(pointer)) and pointer:
        call(f"PCSet{name}", target.handle, pointer)


def _type_option(pc: Any) -> str:
    return PETSc.Options(pc.getOptionsPrefix()).getString("pc_type", "")


def _handles(pc: Any) -> list[int]:
    return [mat.handle for mat in pc.getOperators()]
