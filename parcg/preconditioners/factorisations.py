"""Exact factorisations of a serial sparse matrix, by SuperLU or CHOLMOD."""

import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.preconditioners.base import SMALLEST_PIVOT, Preconditioner, with_smallest_shift

FIRST_SHIFT = 1e-8  # about √ε: well above rounding, and the solve stays all but exact
_PIVOT_SHARE = 1e-3  # of its column's largest entry, from which the diagonal, and so the ordering, is kept to

Solve = Callable[[Vector, str], Vector]
"""From a right-hand side and "N" or "H", to the solution with a matrix or with its adjoint."""


def superlu(matrix: sp.csc_array, ordering: str = "MMD_AT_PLUS_A") -> Solve | None:
    """None, if the matrix is singular."""
    from scipy.sparse.linalg import splu  # slow to import, and seldom needed

    try:
        return splu(matrix, ordering, _PIVOT_SHARE, options={"SymmetricMode": ordering != "COLAMD"}).solve
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None


def cholmod_module() -> Any:
    """That of scikit-sparse 0.4, if it is installed. Later versions have another interface."""
    try:
        module = import_module("sksparse.cholmod")
    except ImportError:
        return None
    return module if hasattr(module, "Factor") else None


def cholmod(matrix: sp.csc_array) -> Solve | None:
    """For a Hermitian matrix. None, if it is not positive definite, or CHOLMOD is not installed."""
    if (module := cholmod_module()) is None:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of conversions
            factor = module.cholesky(sp.csc_matrix(matrix), mode="supernodal")
    except module.CholmodNotPositiveDefiniteError:
        return None
    return lambda b, _: factor(b)


class SparseFactors(Preconditioner):
    """Solves with B, given diag(left)·B·diag(right), whose rows and columns have sizes near one."""

    def __init__(
        self,
        scaled: sp.coo_array,
        left: Vector,
        right: Vector,
        factorise: Callable[[sp.csc_array], Solve | None] = superlu,
    ) -> None:
        self.dtype, self._scales = scaled.dtype, (left, right)
        matrix = sp.csc_array(
            (scaled.data, (scaled.row.astype(np.intc), scaled.col.astype(np.intc))), scaled.shape
        )
        probe = np.cos(np.arange(len(left), dtype=float) ** 2).astype(scaled.dtype)

        def attempt(shift: float) -> bool:
            if shift:
                diagonal = matrix.diagonal()
                raised = sp.diags_array(shift * np.where(diagonal == 0, 1, diagonal), format="csc")
            if (solve := factorise(matrix + raised if shift else matrix)) is None:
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
