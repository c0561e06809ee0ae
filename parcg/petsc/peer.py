"""Solve with PETSc's KSP, set up to do what parcg does."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.petsc.convert import require_type
from parcg.petsc.library import PETSc
from parcg.preconditioners import (
    AMG,
    CPR,
    IC,
    ILU,
    BlockJacobi,
    Chebyshev,
    Direct,
    Fields,
    Jacobi,
    Schur,
    Schwarz,
)
from parcg.preconditioners.jacobi import Equilibration
from parcg.solver import spelling
from parcg.solver.result import Result

_PREFIX = "parcg_peer_"
_TRUE_NORM = {"ksp_norm_type": "unpreconditioned"}
_OPTIONS = {"restart": "ksp_gmres_restart", "damping": "ksp_richardson_scale"}
_METHODS: dict[str, dict[str, Any]] = {
    "cg": {"ksp_type": "cg", **_TRUE_NORM},
    "flexible-cg": {"ksp_type": "fcg", "ksp_fcg_mmax": 1, **_TRUE_NORM},
    "richardson": {"ksp_type": "richardson", **_TRUE_NORM},
    "single-reduction-cg": {"ksp_type": "cg", "ksp_cg_single_reduction": True, **_TRUE_NORM},
    "pipelined-cg": {"ksp_type": "pipeprcg", **_TRUE_NORM},
    "gmres": {"ksp_type": "fgmres"},
    "cgls": {"ksp_type": "lsqr", "ksp_convergence_test": "lsqr"},
    "bicg": {"ksp_type": "bicg", **_TRUE_NORM},
    # These two test the preconditioned norm, and offer no other.
    "minres": {"ksp_type": "minres", "pc_jacobi_abs": True},
    "symmlq": {"ksp_type": "symmlq", "pc_jacobi_abs": True},
}


@dataclass(frozen=True)
class PeerResult:
    x: Vector
    converged: bool
    """In PETSc's own judgement."""
    reason: str
    iterations: int
    history: Vector
    setup_seconds: float
    solve_seconds: float


def matching_options(method: str, preconditioner: Any) -> dict[str, Any]:
    """PETSc's options for a method and for a preconditioner object, or None."""
    options: dict[str, Any]
    if preconditioner is None:
        options = {"pc_type": "none"}
    elif isinstance(preconditioner, Jacobi):
        options = {"pc_type": "jacobi"}
    elif isinstance(preconditioner, Equilibration):
        options = {"pc_type": "jacobi", "pc_jacobi_type": "rowmax"}
    elif isinstance(preconditioner, Direct):
        # PETSc's own LU does not pivot.
        options = {
            "pc_type": "redundant",
            "redundant_pc_type": "lu",
            "redundant_pc_factor_shift_type": "inblocks",
        }
        if getattr(PETSc.Sys, "hasExternalPackage", lambda name: False)("mumps"):
            options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    elif isinstance(preconditioner, Chebyshev):
        options = {"pc_type": "ksp", "ksp_ksp_type": "chebyshev", "ksp_pc_type": "jacobi"}
        options |= {"ksp_ksp_max_it": preconditioner.degree + 1, "ksp_ksp_norm_type": "none"}
    elif isinstance(preconditioner, IC):
        options = {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_levels": preconditioner.levels}
    elif isinstance(preconditioner, AMG):
        options = {"pc_type": "gamg"}
    elif isinstance(preconditioner, Schwarz):
        options = {"pc_type": "asm", "pc_asm_type": "basic", "pc_asm_overlap": preconditioner.overlap}
        options |= {"sub_pc_type": "lu"}
    elif isinstance(preconditioner, Schur):
        options = {
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "upper" if method in ("gmres", "richardson") else "diag",
            "pc_fieldsplit_schur_precondition": "selfp",
            "fieldsplit_0_ksp_type": "preonly",
            "fieldsplit_0_pc_type": "gamg",
            "fieldsplit_1_ksp_type": "preonly",
            "fieldsplit_1_pc_type": "jacobi" if preconditioner.approximation == "diagonal" else "gamg",
        }
    elif isinstance(preconditioner, ILU | Fields | CPR):
        options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_shift_type": "nonzero"}
    elif preconditioner == BlockJacobi():
        options = {"pc_type": "bjacobi", "sub_pc_type": "cholesky", "sub_pc_factor_mat_ordering_type": "nd"}
    else:
        raise InputError(
            f"PETSc has no match here for the preconditioner {preconditioner}: name another, such as jacobi"
        )
    if method not in _METHODS:
        raise InputError(f"PETSc has no match here for the method {method}")
    if method == "cgls":  # PETSc's preconditioner would have to be built from AᴴA
        options = {"pc_type": "none"}
    return _METHODS[method] | options


def options_like(result: Result, keywords: dict[str, Any]) -> dict[str, Any]:
    """PETSc's options for the method and the preconditioner with which a solve has ended."""
    name = result.preconditioner.split(", then")[0].replace("(", ":").rstrip(")").replace(" ", "")
    if name.startswith(Schur.name):  # its parts' names may have options of their own
        is_diagonal = any("approximated by diagonal" in note for note in result.notes)
        name = "schur:approximation=diagonal" if is_diagonal else "schur"
    chosen = spelling.preconditioner(Fields.name if name.startswith(Fields.name) else name)
    options = matching_options(result.method, None if chosen == "none" else chosen)
    given = keywords.get("method_options") or {}
    return options | {theirs: given[ours] for ours, theirs in _OPTIONS.items() if ours in given}


def solve_with_petsc(
    mat: Any,
    b: Vector,
    options: dict[str, Any],
    x0: Vector | None = None,
    *,
    rtol: float = 1e-8,
    atol: float = 0.0,
    maxiter: int = 10**6,
    second: Vector | None = None,
) -> PeerResult:
    """One KSP solve. The times are this rank's. For a field split, `second` is a mask of the second field."""
    require_type(b.dtype)
    x, rhs = mat.createVecs()
    rhs.array[:] = b
    x.array[:] = 0.0 if x0 is None else x0
    database = PETSc.Options(_PREFIX)
    for name, value in options.items():
        database[name] = value
    ksp = PETSc.KSP().create(mat.getComm())
    try:
        started = perf_counter()
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setOperators(mat)
        ksp.setTolerances(rtol=rtol, atol=atol, divtol=1e300, max_it=min(maxiter, 2**31 - 1))
        ksp.setInitialGuessNonzero(x0 is not None)
        ksp.setConvergenceHistory(min(maxiter + 1, 10**5))
        ksp.setFromOptions()
        if second is not None:
            rows = np.arange(*mat.getOwnershipRange(), dtype=PETSc.IntType)
            for name, mask in (("0", ~second), ("1", second)):
                index_set = PETSc.IS().createGeneral(rows[mask], comm=mat.getComm())
                ksp.getPC().setFieldSplitIS((name, index_set))
                index_set.destroy()
        ksp.setUp()
        ksp.setUpOnBlocks()
        ready = perf_counter()
        ksp.solve(rhs, x)
        finished = perf_counter()
        code = ksp.getConvergedReason()
        reasons = (name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == code)
        return PeerResult(
            x=x.array.copy(),
            converged=code > 0,
            reason=next(reasons, str(code)),
            iterations=ksp.getIterationNumber(),
            history=np.array(ksp.getConvergenceHistory()),
            setup_seconds=ready - started,
            solve_seconds=finished - ready,
        )
    except PETSc.Error as error:
        raise InputError(f"PETSc could not solve this: {error}") from error
    finally:
        for name in options:
            del database[name]
        for made in (ksp, x, rhs):
            made.destroy()
