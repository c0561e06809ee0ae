"""The Galerkin product PᴴAP of distributed matrices, like PETSc's MatPtAP."""

import math
from dataclasses import replace

import numpy as np

from parcg.arrays import Indices, Vector, pointers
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
from parcg.matrix.csr import Csr, transposed_pattern
from parcg.parallel.halo import Scatter


class GalerkinPlan:
    """PᴴAP for one P. Everything here is collective.

    For one matrix A, `product` finds the pattern and the values in a single pass. For several of one pattern,
    call `symbolic` once, and then `numeric` for each.

    Each rank multiplies its own rows of A. That gives its contribution to the coarse rows that its rows of P
    touch, and the owners of those rows add the contributions up.
    """

    def __init__(self, P: ParBsr, halo: Scatter, coarse_halo: Scatter, entries: int) -> None:
        """`halo` is the scatter for A's ghost columns, and `coarse_halo` that for P's. A has `entries`."""
        self._mpi = P.columns.mpi
        self._allocating = self._mpi.allocating(entries)
        self._coarse_halo = coarse_halo
        fetched = ghost_rows(P, halo)
        with self._allocating:
            self._P = P.with_rows(*fetched)
            self.R = local_adjoint(P)
            """Pᴴ, with a row for each of P's local columns."""

    def estimate(self, A: ParBsr, samples: int = 100, least_stride: int = 150) -> tuple[float, float]:
        """The scalar entries of PᴴAP, and the mean number of terms in one, from a sample of its rows.

        What other ranks add to those rows is judged from their share of R's entries.
        """
        P = self._P
        owned = P.columns.count
        stride = max(least_stride, owned // samples)
        first = owned // 2 % stride  # not row 0, whose aggregate tends to hold any node of very high degree
        rows = np.arange(first, owned, stride, dtype=np.uint64)
        patterns = (each.arrays[:2] for each in (self.R, A, P))
        counted = galerkin.count_entries(rows, *patterns, np.zeros(P.width, INDEX))
        shares = int(self.R.indptr[owned]), len(self.R.indices)
        blocks, terms, sampled, seen, whole = self._mpi.sums(*counted, len(rows), *shares)
        # A row's length grows about as the square root of its terms, since many fall on the same entry.
        length = blocks / sampled * math.sqrt(whole / max(seen, 1))
        return length * P.columns.size * P.values.shape[2] ** 2, terms / max(blocks, 1)

    def product(self, A: ParBsr, is_hermitian: bool = False) -> ParBsr:
        """PᴴAP.

        The on-rank block of a Hermitian A is H + Hᴴ, where H is its lower triangle with half the diagonal.
        Its part of the product is then PᴴHP plus the adjoint of that, which nearly halves the work.
        """
        P, halo = self._P, self._coarse_halo
        owned, touched = P.columns.count, self.R.height
        with self._allocating:
            if is_hermitian and A.upper is None:
                A = A.permuted(np.arange(A.height, dtype=INDEX), np.arange(A.width, dtype=INDEX))
            right = _with_columns_apart(P, A.height) if is_hermitian else P
            C = local_triple_product(self.R, A, right, is_hermitian)
            del right
            mirrors = transposed_pattern(*(C if is_hermitian else C.room(0, 0)).arrays[:2], P.width)
            nothing = for_others = P.room(0, 0, C.values.shape[1:])
            if touched > owned:
                for_others = _added_up(C, mirrors, range(owned, touched), nothing, nothing.indices)
        received = for_others.sent_rows(np.arange(for_others.height), halo.redistribution)
        with self._allocating:
            coarse = _added_up(
                C, mirrors, range(owned), P.of_rows(*received) if len(halo.shared) else nothing, halo.shared
            )
        return coarse

    def symbolic(self, A: ParBsr, is_hermitian: bool, coarse: ParBsr | None = None) -> None:
        """Find the patterns that `numeric` needs. `coarse` is `product(A)`, if the caller has that already.

        If A is Hermitian, H is its lower triangle over all ranks, with half the diagonal. Otherwise it is A.
        """
        self._coarse = (coarse or self.product(A, is_hermitian)).without_values()
        with self._allocating:
            self._picks, self._diagonal, H = _lower_triangle(A) if is_hermitian else (ALL, ALL, A)
            HP = local_product(H, self._P, 2 * len(H.indices))
            contribution = local_product(self.R, HP, len(H.indices))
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
        with self._allocating:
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


def _with_columns_apart(P: ParBsr, own_rows: int) -> ParBsr:
    """P, with a second set of columns for the other ranks' rows, since their terms must not be mirrored."""
    if P.height == own_rows:
        return P
    indices = P.indices.copy()
    indices[P.indptr[own_rows] :] += INDEX(P.width)
    ghosts = np.concatenate([P.ghosts, np.arange(P.columns.start, P.columns.stop), P.ghosts])
    return replace(P, indices=indices, ghosts=ghosts)


def _added_up(C: ParBsr, mirrors: Csr, rows: range, received: ParBsr, targets: Indices) -> ParBsr:
    """These rows of C plus its `mirrors`. Row k of `received` is added to row targets[k]."""
    entries = sum([int(each[rows.stop]) - int(each[rows.start]) for each in (C.indptr, mirrors.indptr)])
    result = received.room(len(rows), entries + len(received.indices) + len(rows) + 1)
    result.upper = np.empty(len(rows), INDEX)
    picks = transposed_pattern(np.arange(len(targets) + 1, dtype=INDEX), targets, len(rows))[:2]
    work = *result.work(), np.empty(result.width + 1, INDEX)
    terms = C.arrays, mirrors[:], received.arrays, picks
    galerkin.add_up(*terms, C.sides[0], rows.start, work, result.arrays, result.upper)
    return result.trimmed().with_ghosts(work[0][result.columns.count :].nonzero()[0])


def _lower_triangle(A: ParBsr) -> tuple[Indices, Indices, ParBsr]:
    """The positions of the blocks on or below the diagonal, which of those are on it, and their matrix."""
    rows = np.repeat(np.arange(A.height, dtype=INDEX), A.lengths)
    first_later_ghost = A.height + np.searchsorted(A.ghosts, A.columns.start)
    is_earlier_ghost = (A.indices >= A.height) & (A.indices < first_later_ghost)
    picks = np.flatnonzero((A.indices <= rows) | is_earlier_ghost)
    rows = rows[picks]
    indices = A.indices[picks]
    indptr = pointers(np.bincount(rows, minlength=A.height)).astype(INDEX)
    triangle = replace(A, indptr=indptr, indices=indices, values=A.values[picks])
    return picks.astype(INDEX), np.flatnonzero(rows == indices).astype(INDEX), triangle
