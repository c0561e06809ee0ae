"""Solve with PETSc's KSP, set up to do what parcg does."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.matrix import Matrix
from parcg.matrix.ordered import reproducible
from parcg.methods import METHODS
from parcg.petsc.convert import require_type
from parcg.petsc.library import PETSc
from parcg.preconditioners import AMG, IC, ILU, BlockJacobi, Jacobi, choice

_PREFIX = "parcg_peer_"
_TRUE_NORM = {"ksp_norm_type": "unpreconditioned"}
_METHODS: dict[str, dict[str, Any]] = {
    "cg": {"ksp_type": "cg", **_TRUE_NORM},
    "flexible-cg": {"ksp_type": "fcg", "ksp_fcg_mmax": 1, **_TRUE_NORM},
    "richardson": {"ksp_type": "richardson", **_TRUE_NORM},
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
    elif isinstance(preconditioner, IC):
        options = {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_levels": preconditioner.levels}
    elif isinstance(preconditioner, AMG):
        options = {"pc_type": "gamg"}
    elif isinstance(preconditioner, ILU):
        options = {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
    elif preconditioner == BlockJacobi():
        options = {"pc_type": "bjacobi", "sub_pc_type": "cholesky", "sub_pc_factor_mat_ordering_type": "nd"}
    else:
        raise InputError(
            f"PETSc has no match here for the preconditioner {preconditioner}: name another, such as jacobi"
        )
    if method not in _METHODS:
        raise InputError(f"PETSc has no match here for the method {method}")
    return _METHODS[method] | options


def options_like(A: Matrix, keywords: dict[str, Any]) -> dict[str, Any]:
    """PETSc's options for what parcg would do with these keywords. Collective."""
    operator = reproducible(A.operator) if keywords.get("reproducible") else A.operator
    chosen = choice.resolve(keywords["preconditioner"], operator, METHODS[keywords["method"]].problem)
    return matching_options(keywords["method"], chosen)


def solve_with_petsc(
    mat: Any,
    b: Vector,
    options: dict[str, Any],
    x0: Vector | None = None,
    *,
    rtol: float = 1e-8,
    atol: float = 0.0,
    maxiter: int = 10**6,
) -> PeerResult:
    """One KSP solve. The times are this rank's."""
    require_type(b.dtype)
    x, rhs = mat.createVecs()
    rhs.array[:], x.array[:] = b, 0.0 if x0 is None else x0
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
