"""The adjoint of a matrix, with entries of its own, for a preconditioner and the convergence test to read."""

import scipy.sparse as sp

from parcg.matrix.algebra.submatrices import with_pattern_of
from parcg.matrix.assembly import assemble, number_type
from parcg.matrix.blocks import GeneralBlock
from parcg.matrix.csr import from_entries
from parcg.matrix.linear_map import AdjointOperator, ParOperator
from parcg.matrix.par_matrix import ParMatrix


class Adjoints:
    """Makes Aᴴ for each new set of A's values, and reuses the last one's halo and maps. Collective."""

    _last: tuple[ParMatrix, ParMatrix] | None = None

    def of(self, A: ParOperator) -> ParOperator:
        if not isinstance(A, ParMatrix):
            return AdjointOperator(A)
        if self._last is None or self._last[0] is not A:
            self._last = A, with_pattern_of(self._last and self._last[1], _adjoint_rows(A), A.columns, A.rows)
        if A.rows == A.columns:
            self._last[1].describe_like(A)
        return self._last[1]


def _adjoint_rows(A: ParMatrix) -> sp.csr_array:
    outer, block = A.offdiagonal_block, A.diagonal_block
    i = A.boundary[outer.row_numbers()].astype(int) + A.rows.start
    far = assemble(A.columns, A.rows.size, A.halo.ghosts[outer.indices], i, outer.values.conj())
    with A.rows.mpi.together():
        shape = A.rows.count, A.columns.count
        own = (
            block.rows.scipy(shape[1])
            if isinstance(block, GeneralBlock)
            else from_entries(*block.entries(), shape)
        )
        own = own.T.tocsr()
        columns = own.indices.astype(number_type(A.rows.size, own.nnz), copy=False) + A.rows.start
        rows = sp.csr_array((own.data.conj(), columns, own.indptr), far.shape)
        rows = rows + far if far.nnz else rows
    return rows
