"""Multigrid for a Hermitian matrix times a phase, or any complex matrix that is not symmetric."""

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.phases import (
    divided_by_phases,
    has_complex_diagonal,
    is_complex_symmetric,
    is_hermitian_but_for_phases,
    row_phases,
)
from parcg.methods.preconditioner import Composite, Preconditioner


def needs_rotation(A: ParMatrix) -> bool:
    """Whether to divide A's rows by their phases, unless that would only spoil its symmetry. Collective."""
    if not has_complex_diagonal(A):
        return False
    return is_hermitian_but_for_phases(A) or (A.asymmetry is not None and not is_complex_symmetric(A))


class Rotated(Composite):
    """Divides by the rows' phases, and applies `inner`, which is set up for A `divided_by_phases`."""

    def __init__(self, inner: Preconditioner, A: ParMatrix) -> None:
        super().__init__(inner.for_type(A.dtype))
        self.from_matrix = False
        self._inner = inner
        sign = -1.0 if A.has_negative_diagonal() else 1.0  # as for a real A, M then approximates −A
        self._factors = sign * row_phases(A).conj()
        self._rotated = np.empty_like(self._factors)

    def apply(self, r: Vector, z: Vector) -> None:
        self.parts[0].apply(np.multiply(self._factors, r, out=self._rotated), z)

    def update(self, A: ParOperator) -> Preconditioner | None:
        if not isinstance(A, ParMatrix) or not A.has_full_diagonal() or not needs_rotation(A):
            return None
        inner = self._inner.update(divided_by_phases(A))
        return None if inner is None else Rotated(inner, A)
