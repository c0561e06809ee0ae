"""CHOLMOD, through scikit-sparse 0.4 or 0.5, whose interfaces differ."""

import ctypes
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import scipy.sparse as sp

from parcg.arrays import Vector


@cache
def cholmod_module() -> Any:
    """scikit-sparse's CHOLMOD module, or None if there is none that we know."""
    try:
        module = import_module("sksparse.cholmod")
    except ImportError:
        return None
    return module if hasattr(module, "Factor") or hasattr(module, "CholeskyFactor") else None


@contextmanager
def _quietly() -> Iterator[None]:
    """Stop CHOLMOD from printing that a matrix is not definite, for which scikit-sparse 0.5 has no option."""
    library = ctypes.CDLL(cholmod_module().__file__)
    if not hasattr(library, "SuiteSparse_config_printf_func_set"):  # new in SuiteSparse 7
        yield
        return
    library.SuiteSparse_config_printf_func_get.restype = ctypes.c_void_p
    printf = library.SuiteSparse_config_printf_func_get()
    library.SuiteSparse_config_printf_func_set(None)
    try:
        yield
    finally:
        if printf:  # if not, another thread has it, and will put it back
            library.SuiteSparse_config_printf_func_set(ctypes.c_void_p(printf))


class CholmodAnalysis:
    """The symbolic factorisation of a Hermitian pattern. Each numeric one is made in a copy of it."""

    def __init__(self) -> None:
        self._symbolic: Any = None

    def factorise(self, matrix: sp.csc_array) -> Callable[[Vector], Vector] | None:
        """Returns the solve, or None if the matrix is not positive definite."""
        module = cholmod_module()
        try:
            with _quietly(), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # it warns when it converts the format
                return self._by_04(matrix) if hasattr(module, "Factor") else self._by_05(matrix)
        except module.CholmodNotPositiveDefiniteError:
            return None
        except module.CholmodError as error:
            raise RuntimeError(f"CHOLMOD: {error}") from error

    # Only the supernodal mode is sure to notice an indefinite matrix: the other may compute LDLᴴ.
    def _by_04(self, matrix: sp.csc_array) -> Callable[[Vector], Vector]:
        matrix = sp.csc_matrix(matrix)
        if self._symbolic is None:
            self._symbolic = cholmod_module().analyze(matrix, mode="supernodal")
        return self._symbolic.cholesky(matrix)

    def _by_05(self, matrix: sp.csc_array) -> Callable[[Vector], Vector]:
        if self._symbolic is None:
            self._symbolic = cholmod_module().CholeskyFactor(
                matrix, lower=True, order="default", supernodal_mode="supernodal"
            )
        factor = self._symbolic.copy()
        factor.factorize(matrix)

        def solve(b: Vector) -> Vector:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of a large condition number, which the caller tests for
                return factor.solve(b)

        return solve
