"""The Galerkin product PᴴAP across the ranks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from parcg.arrays import Indices, Vector, pointers, stable_order
from parcg.kernels.multigrid import aggregation, block_rows
from parcg.parallel.halo import Scatter
from parcg.preconditioners.amg.bsr import INDEX, ParBsr, side

_SAMPLE, _LEAST_STRIDE = 200, 50  # coarse rows from which the entries are estimated, and how far apart


def _filled(kernel: Callable[..., int], result: ParBsr) -> ParBsr:
    """Run a product's kernel, with more room whenever it needs it. Local."""
    row, work = 0, result.work()
    while (row := kernel(row, work, result.arrays)) < result.height:
        done, filled = result, int(result.indptr[row])
        result = replace(done.room(0, 2 * len(done.indices)), indptr=done.indptr)
        result.indices[:filled], result.values[:filled] = done.indices[:filled], done.values[:filled]
    return result.trimmed()


def product(pattern: tuple[Indices, Indices], values: Vector | None, right: ParBsr, guess: int) -> ParBsr:
    """`guess` is the number of entries to make room for at first. Room that is not used costs nothing."""
    inside, n = right.values.shape[1:]
    m = inside if values is None else values.shape[1]
    flat, sides = None if values is None else values.reshape(-1), (side(m), side(inside), side(n))
    kernel = partial(block_rows.product, pattern, flat, right.arrays, sides)
    return _filled(kernel, right.room(len(pattern[0]) - 1, guess + right.width + 1, (m, n)))


def _triple_product(R: ParBsr, A: ParBsr, P: ParBsr) -> ParBsr:
    guess = len(A.indices)
    if P.values.shape[1:] != (1, 1):  # in this order, the blocks' long side stays in the SIMD lanes
        return product(R.arrays[:2], R.values, product(A.arrays[:2], A.values, P, guess), guess // 2)
    between = np.empty(A.width + 1, INDEX), np.zeros(A.width, P.values.dtype)
    kernel = partial(block_rows.triple_product, R.arrays, A.arrays, P.arrays, between)
    return _filled(kernel, P.room(R.height, guess + P.width + 1))


def estimated_entries(A: ParBsr, P: ParBsr) -> float:
    """Of PᴴAP, from a sample of its rows. Where most entries lead to other ranks, it is low. Collective."""
    stride = max(_LEAST_STRIDE, P.width // _SAMPLE)
    first = P.width // 2 % stride  # not the very first, which a hub tends to join
    sampled = np.flatnonzero(P.indices % INDEX(stride) == first)
    sampled = sampled[np.argsort(P.indices[sampled], kind="stable")]
    rows = np.searchsorted(P.indptr, sampled.astype(INDEX), side="right") - 1
    seen = np.zeros(P.width, INDEX)
    counted = aggregation.count_coarse(P.indices[sampled], rows, A.arrays[:2], P.arrays[:2], seen)
    blocks, samples = A.columns.mpi.sums(counted, len(range(first, P.width, stride)))
    return blocks / samples * P.columns.size * P.values.shape[2] ** 2


def adjoint(P: ParBsr) -> ParBsr:
    """With a row for each of P's local columns. Local."""
    R = P.room(P.width, len(P.indices), P.values.shape[:0:-1])
    block_rows.adjoint(P.arrays, P.sides, R.arrays)
    return R


def galerkin(A: ParBsr, halo: Scatter, P: ParBsr, coarse_halo: Scatter) -> tuple[ParBsr, ParBsr]:
    """PᴴAP, and Pᴴ with a row for each of P's local columns. The plans are those of A's ghosts and of P's."""
    mpi, owned = P.columns.mpi, P.columns.count
    rows_of_ghosts = P.sent_rows(halo.shared.astype(np.int64), halo.redistribution.reversed())
    with mpi.together():
        R = adjoint(P)
        own_part = _triple_product(R, A, P.with_rows(*rows_of_ghosts))
    contributions = own_part.sent_rows(np.arange(owned, P.width), coarse_halo.redistribution)
    with mpi.together():
        targets = np.concatenate([np.arange(owned), coarse_halo.shared.astype(np.int64)])
        sources = np.concatenate([np.arange(owned), P.width + np.arange(len(coarse_halo.shared))])
        pattern = pointers(np.bincount(targets, minlength=owned)), sources[stable_order(targets, owned)]
        parts = own_part.with_rows(*contributions)
        coarse = product(
            (pattern[0].astype(INDEX), pattern[1].astype(INDEX)), None, parts, len(parts.indices)
        )
    return coarse.with_tidy_ghosts(), R
