"""Block Jacobi with exact blocks."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.errors import whole_number
from parcg.kernels.formats.products import multiply_blocks
from parcg.matrix.facts import facts_of
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.methods.preconditioner import Preconditioner
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.factorisations import FIRST_SHIFT, SparseFactors
from parcg.preconditioners.pivots import SMALLEST_PIVOT, unit_diagonal_scales, with_smallest_shift

_LARGEST_DENSE = 32  # rows. A dense inverse costs its size for each row, so larger blocks stay sparse


@dataclass(frozen=True)
class BlockJacobi(PreconditionerOptions):
    """Solve exactly with the diagonal blocks of a `Matrix`.

    The diagonal of a singular block is raised a little; `Result.shift` reports by how much.

    Parameters
    ----------
    size : int, optional
        The rows of a block, counted from each rank's first row; a rank's last block may be smaller. The
        default is one block a rank.

    Raises
    ------
    InputError
        If `size` is not a positive whole number.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(8)
    >>> M = parcg.preconditioners.BlockJacobi(size=4)
    >>> parcg.solve(A, np.ones(A.rows.count), preconditioner=M).preconditioner
    'block-jacobi(size=4)'
    """

    size: int | None = None
    name = "block-jacobi"

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", whole_number(self.size, "size", 1))

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        matrix = self._entries_of(A)
        diagonal = self._diagonal(A)
        is_candidate = A.asymmetry is None and facts_of(matrix).may_be_definite
        with A.rows.mpi.together():
            size = min(self.size or len(diagonal), len(diagonal)) or 1
            i, j, values = matrix.diagonal_block.entries()
            inside = i // size == j // size
            i, j = i[inside], j[inside]
            shape = len(diagonal), len(diagonal)
            if size > _LARGEST_DENSE:
                return SparseFactors(sp.coo_array((values[inside], (i, j)), shape), is_candidate).factorised()
            left, right = unit_diagonal_scales(A, diagonal)
            blocks = sp.coo_array((values[inside] * left[i] * right[j], (i, j)), shape)
            return _DenseBlocks(blocks, left, right, size)


class _DenseBlocks(Preconditioner):
    """The explicit inverses of small blocks."""

    from_matrix = True

    def __init__(self, scaled: sp.coo_array, left: Vector, right: Vector, size: int) -> None:
        count = math.ceil(len(left) / size)
        padding = np.arange(len(left) % size or size, size)  # the rows that the last block lacks
        blocks = np.zeros((count, size, size), scaled.dtype)
        blocks[scaled.row // size, scaled.row % size, scaled.col % size] = scaled.data
        blocks[-1:, padding, padding] = 1.0
        diagonals = blocks * np.eye(size)

        def invert(shift: float) -> bool:
            try:
                self._inverses = np.linalg.inv(blocks + shift * diagonals)
            except np.linalg.LinAlgError:
                return False
            return bool(abs(self._inverses).max(initial=0) < 1 / SMALLEST_PIVOT)

        self.shift = with_smallest_shift(invert, FIRST_SHIFT)
        left, right = (np.append(each, np.ones(len(padding))).reshape(count, size) for each in (left, right))
        self._inverses = np.ascontiguousarray(self._inverses * right[:, :, None] * left[:, None, :])

    def apply(self, r: Vector, z: Vector) -> None:
        multiply_blocks(self._inverses, r, z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        multiply_blocks(self._adjoints, r, z)

    @cached_property
    def _adjoints(self) -> Vector:
        return np.ascontiguousarray(self._inverses.conj().transpose(0, 2, 1))
