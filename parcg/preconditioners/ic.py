"""Block Jacobi with an incomplete Cholesky factorisation of each rank's diagonal block."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from parcg.arrays import REAL, Vector, aligned, aligned_copy
from parcg.errors import whole_number
from parcg.kernels.factorisations import bsr_cholesky, cholesky
from parcg.matrix.blocks import GeneralBlock, SymmetricBlock
from parcg.matrix.csr import Csr
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.triangles import BsrTriangle, DiaFactor, for_solves
from parcg.preconditioners.base import (
    SMALLEST_PIVOT,
    FusedPreconditioner,
    Preconditioner,
    PreconditionerOptions,
    with_smallest_shift,
)

_FIRST_SHIFT = 1e-3


@dataclass(frozen=True)
class IC(PreconditionerOptions):
    """Incomplete Cholesky, IC(`levels`), of each rank's diagonal block.

    The block is scaled to a unit diagonal. If a pivot fails, that diagonal is raised by 0.001, 0.002,
    0.004, … until none does; `Result.shift` reports by how much.
    """

    levels: int = 0
    name = "ic"
    is_positive = True
    needs_hermitian = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", whole_number(self.levels, "levels"))

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        block, diagonal = self._entries_of(A).diagonal_block, self._diagonal(A)
        with A.rows.mpi.together():
            factor = _factorise(block, diagonal, self.levels)
        return factor


class _Factor(FusedPreconditioner):
    """M⁻¹ = S(I + L)⁻ᴴ(I + L)⁻¹S. L is free of the matrix's scale, so single precision holds it."""

    _forward: Callable[..., tuple[float, float]]
    _backward: Callable[..., None]

    def _eliminate(
        self, factorise: Callable[..., bool], values: Vector, diagonal: Vector, work: Vector
    ) -> tuple[Vector, Vector]:
        """Run a factorisation kernel. Returns its factor of the scaled block, and its inverse pivots."""
        self.dtype, self._scale = values.dtype, aligned(len(diagonal), REAL)
        scale = np.reciprocal(np.sqrt(np.abs(diagonal, out=self._scale), out=self._scale), out=self._scale)
        # A negative definite block is factorised as its negative.
        signs = 1 - 2 * (diagonal.real < 0).view(np.int8)
        factor, inverse_pivots = np.empty_like(values), np.empty(len(diagonal))
        self.shift = with_smallest_shift(
            lambda shift: factorise(signs, scale, shift, SMALLEST_PIVOT, work, factor, inverse_pivots),
            _FIRST_SHIFT,
        )
        self._scale *= inverse_pivots
        return factor, inverse_pivots

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        sums = self._forward(self._scale, r, alpha, z)  # r·M⁻¹r is the square of this half
        self._backward(self._scale, z)
        return sums


class _RowFactor(_Factor):
    def __init__(self, lower: Csr, diagonal: Vector) -> None:
        factor, inverse_pivots = self._eliminate(
            partial(cholesky.factorise, *lower), lower.values, diagonal, np.zeros_like(diagonal)
        )
        single = np.empty(len(factor), np.complex64 if factor.dtype.kind == "c" else np.float32)
        cholesky.scale_rows(lower.indptr, factor, inverse_pivots, single)
        del factor, inverse_pivots  # lowers the peak of memory
        self.triangle = for_solves(lower._replace(values=single))
        self._forward, self._backward = self.triangle.forward, self.triangle.backward
        # In a stencil's short rows, S is a fair part of the traffic. It need be no more exact than L.
        if isinstance(self.triangle, DiaFactor) and 1e-30 < self._scale.min() <= self._scale.max() < 1e30:
            self._scale = aligned_copy(self._scale, np.float32)


class _NodeFactor(_Factor):
    def __init__(self, nodes: Csr, diagonal: Vector, with_fill: bool) -> None:
        places = np.empty(len(diagonal), nodes.indptr.dtype)
        factor, inverse_pivots = self._eliminate(
            partial(bsr_cholesky.factorise, *nodes, with_fill), nodes.values, diagonal, places
        )
        single = nodes._replace(values=np.zeros(len(factor), np.float32))
        bsr_cholesky.pack(nodes.indptr, factor, inverse_pivots, single.values)
        self._forward = partial(bsr_cholesky.forward, *single)
        self._backward = partial(bsr_cholesky.backward, *single)


def _factorise(block: SymmetricBlock | GeneralBlock, diagonal: Vector, levels: int) -> _Factor:
    if not levels and isinstance(block, SymmetricBlock) and isinstance(block.triangle, BsrTriangle):
        return _NodeFactor(block.triangle.arrays, diagonal, False)
    lower = block.lower_triangle()
    lower = lower.select(lower.values != 0)
    if levels and (nodes := BsrTriangle.attempt(lower := _with_fill(lower, levels))):
        return _NodeFactor(nodes.arrays, diagonal, True)
    return _RowFactor(lower, diagonal)


def _with_fill(lower: Csr, levels: int) -> Csr:
    n, room = len(lower.indptr) - 1, 3 * len(lower.indices)
    while True:
        filled = Csr.empty(n, n, room, lower.values.dtype)
        if cholesky.add_fill(*lower, min(levels, n), *filled):
            return filled.trimmed()
        room *= 2
