"""One rank's step of ILU by threshold: it eliminates what it can of a block, and defers the rest."""

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Arrays, Vector
from parcg.errors import InputError
from parcg.kernels.factorisations import threshold_lu
from parcg.preconditioners import budget
from parcg.preconditioners.ordering import towards
from parcg.preconditioners.pivots import balancing_scales

_INDEX = np.uint32
_DEFERRED_PIVOT = 0.01  # in a block with a unit diagonal, a smaller pivot waits for the next level
_RAISED_PIVOT = 1e-4  # where nothing can wait, a smaller one is raised to this
_GROWTH = 1e4  # a pivot is also too small if another entry of its row is this many times larger
_COARSER = 4.0  # multiplies the threshold each time that the factors do not fit
_PARTS = 16  # of the rows, after each of which the work is forecast
_NEARLY_EXACT = 1e-6  # a smaller threshold is not worth another try


class PartialLU:
    """The factors of a square block, with all but the `deferred` unknowns eliminated.

    Those are the `interface`, dense rows and columns, and if `may_defer`, the unknowns with a bad pivot.
    `threshold` is raised until neither factor has more than `most` entries.
    """

    def __init__(
        self,
        block: sp.csr_array,
        interface: Vector,
        threshold: float,
        most: int,
        may_defer: bool,
    ) -> None:
        n = block.shape[0]
        if block.nnz + n >= 2**30:
            raise InputError("ILU with a threshold needs fewer than 2³⁰ entries a rank: use more ranks")
        is_last = interface | _is_hub(block) if may_defer else interface
        self._order = order = towards(block, is_last)
        self._places = np.empty(n, np.intp)
        self._places[order] = np.arange(n)
        left, right = balancing_scales(block)
        self._left = left[order]
        self._right = right[order]
        rows = block[order]
        values = rows.data * np.repeat(self._left, np.diff(rows.indptr)) * right[rows.indices]
        matrix = rows.indptr.astype(_INDEX), self._places.astype(_INDEX)[rows.indices], values
        del rows
        self.threshold = threshold
        while not self._factorise(matrix, is_last[order], most, may_defer):
            self.threshold = max(_COARSER * self.threshold, _NEARLY_EXACT)
            if self.threshold > 1e30:
                raise InputError("the incomplete factors overflow: the matrix needs pivoting")
        self._deferred = self._rows[n:].astype(np.intp)
        self.deferred = order[self._deferred]
        self._inverses[self._deferred] = 1.0
        self._work = np.empty(n, block.dtype)

    def _factorise(self, matrix: Arrays, is_last: Vector, most: int, may_defer: bool) -> bool:
        """False if a factor would have more than `most` entries, or one that is not finite."""
        n = len(is_last)
        dtype = matrix[2].dtype
        single = np.complex64 if dtype.kind == "c" else np.float32
        most = min(most + n, 2**32 - 1)  # the kernel wants room for a whole row
        room = min(4 * len(matrix[1]) + 2 * n, most)
        factors = [
            (np.zeros(2 * n + 1, _INDEX), np.empty(room, _INDEX), np.empty(room, single)) for _ in range(2)
        ]
        bits = np.zeros(n // 64 + 1, np.uint64), np.zeros(n // 64**2 + 1, np.uint64)
        work = np.zeros(n, dtype), np.zeros(n, _INDEX), np.zeros(n, _INDEX), *bits
        limits = self.threshold, _DEFERRED_PIVOT if may_defer else _RAISED_PIVOT, _GROWTH, may_defer
        inverses = (~is_last).astype(dtype)
        rows = np.arange(n, dtype=_INDEX)
        done, multiply_adds = 0, 0.0
        for is_schur in (False, True):
            if is_schur:
                rows = np.append(rows, rows[inverses == 0])
            while done < len(rows):
                start, stop = done, min(done + n // _PARTS + 1, len(rows))
                done = threshold_lu.eliminate(matrix, rows[:stop], done, limits, work, *factors, inverses)
                # Each entry of L subtracts a row of U. The rows to come are taken to fill as the last have.
                below, above = (float(factor[0][done] - factor[0][start]) for factor in factors)
                per_row = below * above / max(done - start, 1) ** 2
                multiply_adds += per_row * (done - start)
                budget.require(multiply_adds + per_row * (len(rows) - done))
                if done == stop:
                    continue
                if room == most:
                    return False
                room = min(2 * room, most)
                for factor in factors:
                    _resize(factor, room)
        for factor in factors:
            _resize(factor, int(factor[0][done]))
        self._lower, self._upper = factors
        self._rows = rows
        self._inverses = inverses
        return all(np.isfinite(each).all() for each in (self._lower[2], self._upper[2], inverses))

    def take_schur_complement(self) -> sp.csr_array:
        """The matrix that is left for the unknowns `deferred`. Its room is freed, so ask only once."""
        n, count = len(self._order), len(self.deferred)
        indptr, indices, values = self._upper
        first = int(indptr[n])
        starts = indptr[n : n + count + 1].astype(np.int64) - first
        columns = np.searchsorted(self._deferred, indices[first:])
        left, right = self._left[self._deferred], self._right[self._deferred]
        unscaled = values[first:] / np.repeat(left, np.diff(starts)) / right[columns]
        _resize(self._upper, first)
        return sp.csr_array((unscaled, columns, starts), (count, count))

    def forward(self, r: Vector, is_adjoint: bool) -> Vector:
        """Begin a solve. Returns the right-hand side for the Schur complement."""
        y = np.take(r, self._order, out=self._work, mode="clip")
        scale = self._right if is_adjoint else self._left
        y *= scale
        if is_adjoint:
            threshold_lu.backward_adjoint(self._upper, self._inverses, y)
        else:
            threshold_lu.forward(self._lower, self._rows, y)
        return y[self._deferred] / scale[self._deferred]

    def backward(self, known: Vector, is_adjoint: bool, z: Vector) -> None:
        """Finish the solve into z, given the solution for the deferred unknowns."""
        y = self._work
        scale = self._left if is_adjoint else self._right
        y[self._deferred] = known / scale[self._deferred]
        if is_adjoint:
            threshold_lu.forward_adjoint(self._lower, self._rows, y)
        else:
            threshold_lu.backward(self._upper, self._inverses, y)
        y *= scale
        np.take(y, self._places, out=z, mode="clip")


def _is_hub(block: sp.csr_array) -> Vector:
    """Whether an unknown's row or column is so much longer than the others that it would fill the factors."""
    n = block.shape[0]
    lengths = np.maximum(np.diff(block.indptr), np.bincount(block.indices, minlength=n))
    return lengths > 10 * max(np.sqrt(n), block.nnz / max(n, 1))


def _resize(factor: Arrays, entries: int) -> None:
    for array in factor[1:]:
        array.resize(entries, refcheck=False)
