"""A solver that is set up for a KSP's operators, and knows when they have changed."""

from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.operator import Operator
from parcg.petsc.convert import as_linear_map, vectors_of
from parcg.preconditioners.choice import name_of
from parcg.solver import spelling
from parcg.solver.solver import Solver


class Prepared:
    """`method` and `preconditioner` are spelt as on the command line. No method means one that suits A."""

    def __init__(self, ksp: Any, method: str | None, preconditioner: str, transposed: bool) -> None:
        # Held, so that no other object can take their addresses.
        self._objects = Amat, Pmat, nullspace, _ = _objects_of(ksp, transposed)
        self._stamp = _stamp(self._objects, method, preconditioner)
        self.A = A = as_linear_map(Amat, transposed)
        keywords = spelling.method_keywords(method or _default_method(A))
        if keywords["method"] != "cgls":
            keywords["nullspace"] = vectors_of(nullspace, A.columns._count)
        recipe = spelling.preconditioner(preconditioner)
        if Pmat == Amat:
            self.solver = Solver(A, preconditioner=recipe, check=False, **keywords)
            self.preconditioner = name_of(self.solver._recipe)
        else:
            P = as_linear_map(Pmat, transposed)
            if P._action.near_nullspace is None:
                P._action.near_nullspace = A._action.near_nullspace
            for_P = Solver(P, method=keywords["method"], preconditioner=recipe)
            self.solver = Solver(A, preconditioner=_inverse_of(for_P, P), check=False, **keywords)
            self.preconditioner = f"{name_of(for_P._recipe)} of the second operator"

    def is_stale(self, ksp: Any, method: str | None, preconditioner: str, transposed: bool) -> bool:
        """Collective."""
        return self.A.rows._team.any(
            self._stamp != _stamp(_objects_of(ksp, transposed), method, preconditioner)
        )


def _objects_of(ksp: Any, transposed: bool) -> tuple[Any, Any, Any, list[Any]]:
    Amat, Pmat = ksp.getOperators()
    nullspace = (transposed and Amat.getTransposeNullSpace()) or Amat.getNullSpace()
    return Amat, Pmat, nullspace, [Amat.getNearNullSpace(), Pmat.getNearNullSpace()]


def _stamp(objects: tuple[Any, Any, Any, list[Any]], *choices: Any) -> tuple[Any, ...]:
    """PETSc raises a Mat's state when its entries change, but not when it gets a null space."""
    Amat, Pmat, nullspace, near = objects
    mats = ((mat.handle, mat.stateGet(), mat.getBlockSizes()) for mat in (Amat, Pmat))
    return *mats, *(space.handle for space in (nullspace, *near)), *choices


def _default_method(A: LinearMap) -> str:
    return "cgls" if A.rows != A.columns else "cg" if A._action.asymmetry is None else "bicg"


def _inverse_of(solver: Solver, P: LinearMap) -> Operator:
    inverse = solver._inverse

    def apply(r: Vector, adjoint: bool = False) -> Vector:
        z = np.empty_like(r)
        (inverse.apply_adjoint if adjoint else inverse.apply)(r, z)
        return z

    return Operator(apply, P.columns, adjoint=lambda r: apply(r, True), dtype=P.dtype)
