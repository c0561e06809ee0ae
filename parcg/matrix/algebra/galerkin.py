"""The Galerkin product PᴴAP of distributed matrices, like PETSc's MatPtAP."""

import math
from dataclasses import replace

import numpy as np

from parcg.arrays import Indices
from parcg.kernels.multigrid import galerkin
from parcg.matrix.algebra.bsr import INDEX, ParBsr
from parcg.matrix.algebra.products import (
    ghost_rows,
    local_adjoint,
    local_triple_product,
)
from parcg.matrix.csr import Csr, transposed_pattern
from parcg.parallel.halo import Scatter


class GalerkinPlan:
    """PᴴAP for one P and one A. Everything here is collective.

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
        """PᴴAP, whose pattern and values are found in a single pass.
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
            del right, self._P  # lowers the peak of memory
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
