"""A rank's diagonal block: stored by half if it is Hermitian, or nearly so, and whole otherwise."""

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector, index_type
from parcg.kernels import intake, products
from parcg.matrix.csr import Csr, from_entries
from parcg.matrix.intake import Rows
from parcg.matrix.symmetry import ROUNDING, TOLERANCE, worst_pair
from parcg.matrix.triangles import for_products

Entries = tuple[Indices, Indices, Vector]


class WholeBlock:
    """Compressed rows."""

    def __init__(self, rows: Csr, width: int) -> None:
        self.rows, self.width = rows, width

    def multiply(self, x: Vector, y: Vector, exactly: bool) -> None:
        products.multiply_rows(*self.rows, x, y)

    def multiply_adjoint(self, x: Vector, y: Vector, exactly: bool) -> None:
        products.multiply_adjoint(None, *self.rows, x, y)

    def lower_triangle(self) -> Csr:
        return self.rows.select(self.rows.indices < self.rows.row_numbers())

    def entries(self) -> Entries:
        return self.rows.row_numbers(), self.rows.indices.astype(np.int64), self.rows.values


class HalfBlock:
    """The diagonal and the lower triangle.

    If the upper triangle differs, however little, its values are kept as `upper`, so that the matrix
    is still the one given. The iteration leaves them unread if they differ only by rounding.
    Padding is −0.0, and a zero that the user stored is +0.0.
    """

    def __init__(self, lower: Csr, upper: Vector | None, diagonal: Vector, defect: float) -> None:
        self.triangle = for_products(lower)
        self.upper = None if upper is None else self.triangle.arrange(lower._replace(values=upper))
        self.diagonal, self.defect = diagonal, defect
        self._conjugate_diagonal = diagonal.conj() if diagonal.dtype.kind == "c" else diagonal
        self._pattern = self.triangle.indptr, self.triangle.indices
        self._sweep = self.triangle.kernels.sweep

    def multiply(self, x: Vector, y: Vector, exactly: bool) -> None:
        upper = self.upper if exactly or self.defect > ROUNDING else None
        self._sweep(*self._pattern, self.triangle.values, upper, self.diagonal, x, y, False, y, 0.0, 0.0)

    def multiply_adjoint(self, x: Vector, y: Vector, exactly: bool) -> None:
        lower, upper = self.triangle.values, None
        if self.upper is not None and (exactly or self.defect > ROUNDING):
            lower, upper = self.upper, lower
        self._sweep(*self._pattern, lower, upper, self._conjugate_diagonal, x, y, False, y, 0.0, 0.0)

    def advance(self, x: Vector, alpha: float, p: Vector, z: Vector, beta: float) -> float:
        lower = self.triangle.values
        return self._sweep(*self._pattern, lower, None, self.diagonal, p, z, True, x, alpha, beta)

    def lower_triangle(self) -> Csr:
        return self.triangle.to_rows(self.triangle.values)

    def entries(self) -> Entries:
        lower = self.lower_triangle()
        upper = lower.values if self.upper is None else self.triangle.to_rows(self.upper).values
        i, j, k = lower.row_numbers(), lower.indices.astype(np.int64), np.arange(len(self.diagonal))
        values = np.concatenate([lower.values, self.diagonal, upper.conj()])
        given = (values != 0) | ~np.signbit(values.real)
        return np.concatenate([i, k, j])[given], np.concatenate([j, k, i])[given], values[given]


def square_block(rows: Rows) -> HalfBlock | WholeBlock:
    """The diagonal block of a square matrix, by half if that is possible."""
    folded = None
    if 2 * rows.below + rows.on_diagonal + rows.outside == rows.entries:
        folded = _fold(rows, padded=False)
    if folded is not None and folded[-1] <= TOLERANCE:
        return HalfBlock(*folded)
    whole = WholeBlock(rows.inside(), rows.count)
    if folded is None:
        block = whole.rows.scipy(rows.count)
        if worst_pair(block).defect <= TOLERANCE:
            folded = _fold(Rows.of(_with_symmetric_pattern(block), 0, rows.count), padded=True)
            assert folded is not None
            return HalfBlock(*folded)
    return whole


def _fold(rows: Rows, padded: bool) -> tuple[Csr, Vector | None, Vector, float] | None:
    n = rows.count
    lower = Csr.empty(n, n, rows.below, rows.dtype)
    upper, diagonal = np.empty(rows.below, rows.dtype), np.empty(n, rows.dtype)
    cursors = np.empty(n, index_type(rows.entries))
    # Adding +0.0 turns the user's −0.0 into +0.0; adding −0.0 changes nothing.
    defect = intake.fold(*rows.arrays, rows.first, -0.0 if padded else 0.0, cursors, *lower, upper, diagonal)
    if defect < 0:
        return None
    return lower, upper if padded or defect > 0 else None, diagonal, defect


def _with_symmetric_pattern(block: sp.csr_array) -> sp.csr_array:
    given = block.tocoo()
    values = np.concatenate([given.data + 0.0, np.full(given.nnz, -0.0)])
    i, j = np.concatenate([given.row, given.col]), np.concatenate([given.col, given.row])
    return from_entries(i, j, values, block.shape)
