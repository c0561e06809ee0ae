"""The blocks of [[F, G], [B, −C]], with the rows' signs chosen so that F and C + BF⁻¹G are positive."""

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.algebra.products import matrix_product
from parcg.matrix.algebra.submatrices import Submatrices, Subset, with_pattern_of
from parcg.matrix.par_matrix import ParMatrix
from parcg.preconditioners.block.parts import product, signs_of
from parcg.preconditioners.block.split import Split

_DENSE_ROW = 10  # times the mean length. A longer row of G would fill BD⁻¹G, and is left out of it
_ALIKE = 10.0  # a Pmat's first block stands for F if their diagonals are within this factor


class Blocks:
    """G and B are matrices. The others are this rank's rows for SciPy, to be combined. Collective."""

    G: ParMatrix
    B: ParMatrix

    def __init__(
        self, of_A: Submatrices, P: ParMatrix | None, split: Split, earlier: "Blocks | None"
    ) -> None:
        """P is a separate Pmat."""
        A, first, second = of_A.A, split.first, split.second
        assert A.diagonal is not None
        self.split = split
        self._mpi = A.rows.mpi
        diagonal = first.take(A.diagonal)
        if self._mpi.any(not diagonal.all()):
            raise InputError('the preconditioner "schur" needs a first field with no zero on its diagonal')
        signs = signs_of(A.diagonal)
        self.first_signs = first.take(signs)
        self.D = self.first_signs * diagonal
        """F's diagonal."""
        G = of_A.rows(first, second, signs)
        B = of_A.rows(second, first)
        self.G = with_pattern_of(earlier.G if earlier else None, G, first.layout, second.layout)
        self.B = with_pattern_of(earlier.B if earlier else None, B, second.layout, first.layout)
        """As it is in A. Its rows are still to be multiplied by −`second_signs`."""
        lengths = np.diff(G.indptr)
        coupled, entries = self._mpi.sums(int(np.count_nonzero(lengths)), G.nnz)
        self.coupled_share = coupled / first.layout.size
        """The share of the first block's rows in which the second field appears."""
        self.squared_lengths = self._mpi.total(int((np.diff(B.indptr).astype(np.int64) ** 2).sum()))
        """A bound on the entries of GB."""
        L = matrix_product(self.B, (lengths <= _DENSE_ROW * entries / (coupled or 1)) / self.D, self.G)
        del G, B

        self.second_signs = signs_of(second.take(A.diagonal) - self.diagonal_of(L))
        self.L = _with_rows_scaled(L, -self.second_signs)
        """BD⁻¹G, or None if it only takes from C, as it does in a definite matrix."""
        self.C = _with_rows_scaled(of_A.rows(second, second), self.second_signs)
        if self._is_mostly_negative(self.L):
            self.L = None
        elif self._is_mostly_negative(self.C):  # a regularisation of the other sign
            self.C = sp.csr_array(self.C.shape, dtype=A.dtype)
        self._take_first_and_own(of_A, P, signs)

    def _take_first_and_own(self, of_A: Submatrices, P: ParMatrix | None, signs: Vector) -> None:
        first, second = self.split.first, self.split.second
        self.own: sp.csr_array | None = None
        """The second block of a Pmat, if that is not just C."""
        self.ignores_pmat = P is not None and not self._has_like_first_block(P)
        if P is None or self.ignores_pmat:
            self.F = of_A.rows(first, first, signs)
            return
        assert P.diagonal is not None and of_A.A.diagonal is not None
        of_P = Submatrices(P)
        self.F = of_P.rows(first, first, signs_of(P.diagonal))
        own, c = second.take(P.diagonal), second.take(of_A.A.diagonal)
        lacking, differing = self._mpi.sums(not own.all(), (abs(own) > 2 * abs(c)).sum())
        if not lacking and 2 * differing > second.layout.size:
            self.own = of_P.rows(second, second, signs_of(P.diagonal))

    def _has_like_first_block(self, P: ParMatrix) -> bool:
        """False for the Riesz map of a mixed method, whose first block needs a solver of its own."""
        assert P.diagonal is not None
        ratios = abs(self.split.first.take(P.diagonal) / self.D)
        lacking, unlike = self._mpi.sums(not ratios.all(), ((ratios > _ALIKE) | (ratios < 1 / _ALIKE)).sum())
        return not lacking and 2 * unlike < self.split.first.layout.size

    def diagonal_of(self, rows: sp.csr_array | None) -> Vector:
        """For the rows of a matrix on the second field."""
        layout = self.split.second.layout
        return rows.diagonal(layout.start) if rows is not None and layout.count else np.zeros(layout.count)

    def _is_mostly_negative(self, rows: sp.csr_array | None) -> bool:
        return self._mpi.sums(np.sign(self.diagonal_of(rows).real).sum())[0] < 0

    def schur_diagonal(self) -> Vector:
        """That of C + BD⁻¹G, in magnitude and with no zero. Collective."""
        sizes = abs(self.diagonal_of(self.C)) + abs(self.diagonal_of(self.L))
        return np.where(sizes > 0, sizes, self._mpi.largest(sizes) or 1.0)

    def drop_rows(self) -> None:
        """Free what only the set-up needs."""
        del self.F, self.C, self.L, self.own


class Rest:
    """Solves the rows that are in neither block, and moves their terms to the right-hand side. Collective."""

    def __init__(self, of_A: Submatrices, blocks: Blocks) -> None:
        A, split = of_A.A, blocks.split
        assert A.diagonal is not None
        self.rows = rest = split.rest
        self.divisors = rest.take(A.diagonal)
        if A.rows.mpi.any(not self.divisors.all()):
            # A multiplier on the second field gets the diagonal of its own Schur complement.
            inverse = np.zeros(A.rows.count)
            split.second.put(1 / blocks.schur_diagonal(), inverse)
            is_inner = rest.mask & (A.diagonal == 0)
            sizes = rest.take(A.multiply_magnitudes(inverse * A.multiply_magnitudes(is_inner.astype(float))))
            self.divisors = np.where(self.divisors == 0, np.where(sizes > 0, sizes, 1.0), self.divisors)
        self._columns: ParMatrix | None = None
        if A.asymmetry is not None and rest.layout.size:
            whole = Subset(np.ones(A.rows.count, bool), A.rows)
            columns = of_A.rows(whole, rest)
            if A.rows.mpi.total(columns.nnz) > rest.layout.size:
                self._columns = ParMatrix(columns, A.rows, rest.layout)

    def solve(self, r: Vector, z: Vector) -> Vector:
        """Set these rows of z, and return the right-hand side of the others."""
        values = self.rows.take(r) / self.divisors
        self.rows.put(values, z)
        if self._columns is None:
            return r
        self._columns.multiply(values, terms := np.empty_like(r), exactly=True)
        return np.subtract(r, terms, out=terms)

    def finish_adjoint(self, r: Vector, z: Vector) -> None:
        """Set these rows of z = M⁻ᴴr, once it has the others."""
        values = self.rows.take(r)
        if self._columns is not None:
            values -= product(self._columns, np.where(self.rows.mask, 0.0, z), adjoint=True)
        self.rows.put(values / self.divisors.conj(), z)


def _with_rows_scaled(rows: sp.csr_array, factors: Vector) -> sp.csr_array:
    rows.data *= np.repeat(factors, np.diff(rows.indptr))
    return rows
