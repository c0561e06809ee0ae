"""Block Jacobi with an incomplete Cholesky factorisation of each rank's diagonal block."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import REAL, Vector, aligned
from parcg.errors import whole_number
from parcg.kernels import cholesky
from parcg.matrix.csr import Csr
from parcg.matrix.linear_map import Action
from parcg.matrix.triangles import for_solves
from parcg.preconditioners.base import (
    SMALLEST_PIVOT,
    FusedInverse,
    Inverse,
    Preconditioner,
    Problem,
    with_smallest_shift,
)

_FIRST_SHIFT = 1e-3


@dataclass(frozen=True)
class IC(Preconditioner):
    """Incomplete Cholesky, IC(`levels`), of each rank's diagonal block.

    The block is scaled to a unit diagonal. If a pivot fails, that diagonal is raised by 0.001, 0.002,
    0.004, … until none does; `Result.shift` reports by how much.
    """

    levels: int = 0
    _name = "ic"
    _needs_hermitian = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", whole_number(self.levels, "levels"))

    def _build(self, A: Action, problem: Problem) -> Inverse:
        block, diagonal = self._share(A).block, self._diagonal(A)
        with A.rows._team.together():
            lower = block.lower_triangle()
            lower = lower.select(lower.values != 0)
            factor = _Factor(_with_fill(lower, self.levels) if self.levels else lower, diagonal)
        return factor


class _Factor(FusedInverse):
    """M⁻¹ = S(I + L)⁻ᴴ(I + L)⁻¹S. L is free of the matrix's scale, so single precision holds it."""

    def __init__(self, lower: Csr, diagonal: Vector) -> None:
        n, self.dtype = len(diagonal), lower.values.dtype
        # A negative definite block is factorised as its negative.
        signs, scale = np.where(diagonal.real < 0, np.int8(-1), np.int8(1)), 1 / np.sqrt(abs(diagonal))
        row, factor, inverse_pivots = np.zeros(n, self.dtype), np.empty_like(lower.values), np.empty(n)
        self.shift = with_smallest_shift(
            lambda shift: cholesky.factorise(
                *lower, signs, scale, shift, SMALLEST_PIVOT, row, factor, inverse_pivots
            ),
            _FIRST_SHIFT,
        )
        single = np.empty(len(factor), np.complex64 if self.dtype.kind == "c" else np.float32)
        cholesky.scale_rows(lower.indptr, factor, inverse_pivots, single)
        self._scale = np.multiply(scale, inverse_pivots, out=aligned(n, REAL))
        scale = row = factor = inverse_pivots = np.empty(0)  # lowers the peak of memory
        self._triangle = for_solves(lower._replace(values=single))

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        sums = self._triangle.forward(self._scale, r, alpha, z)  # r·M⁻¹r is the square of this half
        self._triangle.backward(self._scale, z)
        return sums


def _with_fill(lower: Csr, levels: int) -> Csr:
    n, room = len(lower.indptr) - 1, 3 * len(lower.indices)
    while True:
        filled = Csr.empty(n, n, room, lower.values.dtype)
        if cholesky.add_fill(*lower, min(levels, n), *filled):
            return filled.trimmed()
        room *= 2
