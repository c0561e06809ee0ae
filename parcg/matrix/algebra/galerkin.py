"""The Galerkin product PᴴAP of distributed matrices, like PETSc's MatPtAP."""

from dataclasses import replace

import numpy as np

from parcg.arrays import Indices, Vector, pointers, stable_order
from parcg.kernels.multigrid import galerkin
from parcg.matrix.algebra.assembly import AssemblyPlan
from parcg.matrix.algebra.bsr import ALL, INDEX, ParBsr
from parcg.matrix.algebra.products import (
    diagonally_scaled,
    ghost_rows,
    local_adjoint,
    local_product,
    local_triple_product,
    numeric_product,
)
from parcg.parallel.halo import Scatter


class GalerkinPlan:
    """PᴴAP for one P. Everything here is collective.

    For one matrix A, `product` finds the pattern and the values in a single pass. For several of one pattern,
    call `symbolic` once, and then `numeric` for each.

    Each rank multiplies its own rows of A. That gives its contribution to the coarse rows that its rows of P
    touch, and the owners of those rows add the contributions up.
    """

    def __init__(self, P: ParBsr, halo: Scatter, coarse_halo: Scatter) -> None:
        """`halo` is the scatter for A's ghost columns, and `coarse_halo` that for P's."""
        self._mpi = P.columns.mpi
        self._coarse_halo = coarse_halo
        fetched = ghost_rows(P, halo)
        with self._mpi.together():
            self._P = P.with_rows(*fetched)
            self.R = local_adjoint(P)
            """Pᴴ, with a row for each of P's local columns."""

    def estimated_entries(self, A: ParBsr, samples: int = 100, least_stride: int = 50) -> float:
        """The scalar entries of PᴴAP, estimated from a sample of its rows on each rank.

        It leaves out what other ranks add to those rows, so it is rather too low.
        """
        P = self._P
        owned = P.columns.count
        stride = max(least_stride, owned // samples)
        first = owned // 2 % stride  # not row 0, whose aggregate tends to hold any node of very high degree
        rows = np.arange(first, owned, stride, dtype=np.uint64)
        patterns = (each.arrays[:2] for each in (self.R, A, P))
        counted = galerkin.count_entries(rows, *patterns, np.zeros(P.width, INDEX))
        blocks, sampled = self._mpi.sums(counted, len(rows))
        return blocks / sampled * P.columns.size * P.values.shape[2] ** 2

    def product(self, A: ParBsr) -> ParBsr:
        """PᴴAP."""
        owned = self._P.columns.count
        touched = self.R.height
        halo = self._coarse_halo
        with self._mpi.together():
            contribution = local_triple_product(self.R, A, self._P)
        received = contribution.sent_rows(np.arange(owned, touched), halo.redistribution)
        with self._mpi.together():
            # Add the received rows to this rank's own, by a product with a matrix of ones.
            stacked = contribution.with_rows(*received)
            del contribution  # lowers the peak of memory
            targets = np.concatenate([np.arange(owned), halo.shared.astype(np.int64)])
            sources = np.concatenate([np.arange(owned), touched + np.arange(len(halo.shared))])
            indptr = pointers(np.bincount(targets, minlength=owned)).astype(INDEX)
            indices = sources[stable_order(targets, owned)].astype(INDEX)
            coarse = local_product((indptr, indices), None, stacked, len(stacked.indices))
        return coarse.with_tidy_ghosts()

    def symbolic(self, A: ParBsr, is_hermitian: bool, coarse: ParBsr | None = None) -> None:
        """Find the patterns that `numeric` needs. `coarse` is `product(A)`, if the caller has that already.

        A Hermitian A is H + Hᴴ, where H is its lower triangle with half the diagonal. PᴴAP is then PᴴHP plus
        the adjoint of that, which halves the work. For any other A, H is A itself.
        """
        self._coarse = (coarse or self.product(A)).without_values()
        with self._mpi.together():
            self._picks, self._diagonal, H = _lower_triangle(A) if is_hermitian else (ALL, ALL, A)
            HP = local_product(H.arrays[:2], H.values, self._P, 2 * len(H.indices))
            contribution = local_product(self.R.arrays[:2], self.R.values, HP, len(H.indices))
        self._is_hermitian = is_hermitian
        self._H = H.without_values()
        self._HP = HP.without_values()
        self._contribution = contribution.without_values()
        self._assembly = AssemblyPlan(contribution, self._coarse, adds_adjoint=is_hermitian)

    def numeric(self, A: ParBsr, scaling: tuple[Vector, Vector] | None = None) -> ParBsr:
        """PᴴAP, for an A with the pattern, type and symmetry that `symbolic` was given.

        With `scaling`, it is PᴴDᴴADP for a block diagonal D. That is given as the blocks of Dᴴ for A's rows,
        and those of D for its local columns.
        """
        with self._mpi.together():
            H = replace(self._H, values=A.values)
            if scaling is not None:
                H = diagonally_scaled(scaling[0], H, self._picks, scaling[1], A.values.dtype)
            elif self._is_hermitian:
                H = replace(H, values=A.values[self._picks])
            if self._is_hermitian:
                H.values[self._diagonal] /= 2
            contribution = numeric_product(self.R, numeric_product(H, self._P, self._HP), self._contribution)
            del H  # lowers the peak of memory
        return replace(self._coarse, values=self._assembly.assembled(contribution.values))


def _lower_triangle(A: ParBsr) -> tuple[Indices, Indices, ParBsr]:
    """The positions of the blocks on or below the diagonal, which of those are on it, and their matrix."""
    rows = np.repeat(np.arange(A.height, dtype=INDEX), np.diff(A.indptr))
    first_later_ghost = A.height + np.searchsorted(A.ghosts, A.columns.start)
    is_earlier_ghost = (A.indices >= A.height) & (A.indices < first_later_ghost)
    picks = np.flatnonzero((A.indices <= rows) | is_earlier_ghost)
    rows = rows[picks]
    indices = A.indices[picks]
    indptr = pointers(np.bincount(rows, minlength=A.height)).astype(INDEX)
    triangle = replace(A, indptr=indptr, indices=indices, values=A.values[picks])
    return picks.astype(INDEX), np.flatnonzero(rows == indices).astype(INDEX), triangle
