"""Read from a KSP when its solve is to stop."""

import ctypes
from dataclasses import dataclass
from typing import Any

from numpy.ctypeslib import as_ctypes_type

from parcg.petsc.library import PETSc, address_of, call

_DIRECT_RTOL = 1e-16  # in place of a direct solver. Rounding ends the solve, as `backward-error`
_DEFAULT_RTOL = 1e-5
_FACTORISATIONS = ("lu", "cholesky", "qr", "svd", "tfs")
_BUILT_IN_TESTS = {
    "KSPConvergedDefault": "default",
    "KSPLSQRConvergedDefault": "default",
    "KSPConvergedSkip": "skip",
}


@dataclass(frozen=True)
class Stopping:
    """A KSP's tolerances and convergence test."""

    rtol: float
    atol: float
    divtol: float
    maxiter: int
    test: str
    """"default", "custom", or "skip" if the KSP is to do `maxiter` iterations and test nothing."""
    target_rtol: float
    """What the solve aims for. It may be below `rtol`, which still decides whether the solve has failed."""
    min_iterations: int
    converges_at_maxiter: bool

    @classmethod
    def of(cls, ksp: Any, users_pc: Any, has_rtol_option: bool, first_tested: int) -> "Stopping":
        """`first_tested` is the first iteration whose norm the options let PETSc test."""
        rtol, atol, divtol, maxiter = ksp.getTolerances()
        test = _kind_of_test(ksp)
        if test == "default" and ksp.getNormType() == PETSc.KSP.NormType.NONE:
            test = "skip"
        has_default_rtol = test == "default" and rtol == _DEFAULT_RTOL and not has_rtol_option
        target_rtol = _DIRECT_RTOL if has_default_rtol and _is_direct(users_pc) else rtol
        least = as_ctypes_type(PETSc.IntType)()
        call("KSPGetMinimumIterations", ksp.handle, ctypes.byref(least))
        # PETSc has no call that reads -ksp_converged_maxits, but its test shows it.
        at_limit = ksp.callConvergenceTest(maxiter, 0.0) if test == "default" and maxiter else 0
        converges = at_limit == PETSc.KSP.ConvergedReason.CONVERGED_ITS
        return cls(
            rtol,
            atol,
            divtol,
            maxiter,
            test,
            target_rtol,
            max(least.value, first_tested) * (test == "default"),
            converges,
        )


def _kind_of_test(ksp: Any) -> str:
    """petsc4py's `getConvergenceTest` misses a test that was set from C, as by SNES's trust region."""
    function, context, destroy = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    if not call("KSPGetConvergenceTest", ksp.handle, *map(ctypes.byref, (function, context, destroy))):
        return "default" if ksp.getConvergenceTest() is None else "custom"
    built_in = {address_of(name): kind for name, kind in _BUILT_IN_TESTS.items()}
    return built_in.get(function.value, "custom")


def _is_direct(pc: Any) -> bool:
    """Whether a PC, which need not be set up, is an exact factorisation of the whole matrix."""
    return _is_direct_type(pc.getType(), pc.getOptionsPrefix() or "", pc.getComm().getSize(), pc.handle)


def _is_direct_type(kind: str | None, prefix: str, ranks: int, handle: int | None) -> bool:
    """An inner PC reads its options only at set-up, so they are read here. It may have no handle yet."""
    options = PETSc.Options(prefix)
    if kind in ("redundant", "ksp", "telescope"):
        inner_prefix = f"{prefix}{kind}_"
    elif kind in ("bjacobi", "asm", "gasm") and ranks == 1 and _has_one_block(kind, options):
        inner_prefix = f"{prefix}sub_"
    else:
        return kind in _FACTORISATIONS
    inner, inner_kind = _inner_pc(kind, handle)
    default = inner_kind or ("lu" if kind == "redundant" else "")
    inner_kind = PETSc.Options(inner_prefix).getString("pc_type", default)
    return _is_direct_type(inner_kind, inner_prefix, ranks, inner)


def _has_one_block(kind: str, options: Any) -> bool:
    names = ("blocks", "local_blocks", "total_subdomains")
    return all(options.getInt(f"pc_{kind}_{name}", 1) == 1 for name in names)


def _inner_pc(kind: str, handle: int | None) -> tuple[int | None, str]:
    """The handle and type of the PC inside another, if a program can have reached it before set-up."""
    getter = {"redundant": "PCRedundantGetKSP", "ksp": "PCKSPGetKSP"}.get(kind)
    ksp, pc, name = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_char_p()
    if handle and getter and call(getter, handle, ctypes.byref(ksp)):
        call("KSPGetPC", ksp.value, ctypes.byref(pc))
        call("PCGetType", pc.value, ctypes.byref(name))
    return pc.value, (name.value or b"").decode()
