"""Exact factorisations of a serial sparse matrix, by SuperLU or CHOLMOD."""

import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.pivots import SMALLEST_PIVOT, with_smallest_shift

FIRST_SHIFT = 1e-8  # about √ε: well above rounding error, yet the solve stays nearly exact
_PIVOT_THRESHOLD = 1e-3  # a diagonal entry is the pivot if it is this fraction of its column's largest

Solve = Callable[[Vector, str], Vector]
"""From a right-hand side and "N" or "H", to the solution with a matrix or with its adjoint."""


def superlu(matrix: sp.csc_array, ordering: str = "MMD_AT_PLUS_A") -> Solve | None:
    """Factorise by SuperLU. Returns None if the matrix is singular."""
    from scipy.sparse.linalg import splu  # slow to import, and seldom needed

    try:
        options = {"SymmetricMode": ordering != "COLAMD"}
        return splu(matrix, ordering, _PIVOT_THRESHOLD, options=options).solve
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None


def cholmod_module() -> Any:
    """The CHOLMOD module of scikit-sparse 0.4, or None. Later versions have another interface."""
    try:
        module = import_module("sksparse.cholmod")
    except ImportError:
        return None
    return module if hasattr(module, "Factor") else None


def cholmod(matrix: sp.csc_array) -> Solve | None:
    """Factorise a Hermitian matrix. Returns None if it is not positive definite, or CHOLMOD is missing."""
    module = cholmod_module()
    if module is None:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it warns when it converts the format
            factor = module.cholesky(sp.csc_matrix(matrix), mode="supernodal")
    except module.CholmodNotPositiveDefiniteError:
        return None
    return lambda b, _: factor(b)


class SparseFactors(Preconditioner):
    """Solves with a matrix B. It is given as `scaled` = diag(left)·B·diag(right), which is equilibrated."""

    from_matrix = True

    def __init__(
        self,
        scaled: sp.coo_array,
        left: Vector,
        right: Vector,
        factorise: Callable[[sp.csc_array], Solve | None] = superlu,
    ) -> None:
        self.dtype = scaled.dtype
        self._scales = left, right
        matrix = sp.csc_array(
            (scaled.data, (scaled.row.astype(np.intc), scaled.col.astype(np.intc))), scaled.shape
        )
        # A nearly singular factor shows itself by a huge solution for this right-hand side.
        probe = np.cos(np.arange(len(left), dtype=float) ** 2).astype(scaled.dtype)

        def attempt(shift: float) -> bool:
            if shift:
                diagonal = matrix.diagonal()
                raised = sp.diags_array(shift * np.where(diagonal == 0, 1, diagonal), format="csc")
            solve = factorise(matrix + raised if shift else matrix)
            if solve is None:
                return False
            self._solve = solve
            return bool(abs(solve(probe, "N")).max() < 1 / SMALLEST_PIVOT)

        self.shift = with_smallest_shift(attempt, FIRST_SHIFT)

    def apply(self, r: Vector, z: Vector, transposition: str = "N") -> None:
        before, after = self._scales if transposition == "N" else self._scales[::-1]
        np.multiply(before, r, out=z)
        np.multiply(after, self._solve(z, transposition), out=z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self.apply(r, z, "H")
