"""The Galerkin product PᴴAP across the ranks."""

from dataclasses import replace

import numpy as np

from parcg.arrays import Arrays, Indices, Vector, pointers
from parcg.kernels.multigrid import block_rows
from parcg.parallel.exchange import Redistribution
from parcg.parallel.halo import Scatter
from parcg.preconditioners.amg.bsr import INDEX, ParBsr, side


def _product(pattern: tuple[Indices, Indices], values: Vector | None, right: ParBsr, guess: int) -> ParBsr:
    """Local. `guess` is the number of entries to make room for at first."""
    height, (inside, n) = len(pattern[0]) - 1, right.values.shape[1:]
    m = inside if values is None else values.shape[1]
    flat, sides = None if values is None else values.reshape(-1), (side(m), side(inside), side(n))
    result, row = right.room(height, guess + right.width + 1, (m, n)), 0
    work = result.work()
    while (row := block_rows.product(pattern, flat, right.arrays, sides, row, work, result.arrays)) < height:
        done, filled = result, int(result.indptr[row])
        result = replace(done.room(0, 2 * len(done.indices)), indptr=done.indptr)
        result.indices[:filled], result.values[:filled] = done.indices[:filled], done.values[:filled]
    return result.trimmed()


def _send_rows(matrix: ParBsr, rows: Indices, redistribution: Redistribution) -> Arrays:
    """Send `rows`, route.sent[k] of them in turn to rank k. Returns lengths, global columns and values."""
    starts = matrix.indptr[rows].astype(np.int64)
    lengths = matrix.indptr[rows + 1].astype(np.int64) - starts
    ends = pointers(lengths)
    entries = np.repeat(starts - ends[:-1], lengths) + np.arange(ends[-1])
    by_entry = Redistribution(redistribution.mpi, np.diff(ends[pointers(redistribution.sent)]))
    columns, values = matrix.global_columns(entries), matrix.values[entries]
    return redistribution.forward(lengths), by_entry.forward(columns), by_entry.forward(values)


def galerkin(A: ParBsr, halo: Scatter, P: ParBsr, coarse_halo: Scatter) -> tuple[ParBsr, ParBsr]:
    """PᴴAP, and Pᴴ with a row for each of P's local columns. The plans are those of A's ghosts and of P's."""
    mpi, owned = P.columns.mpi, P.columns.count
    rows_of_ghosts = _send_rows(P, halo.shared.astype(np.int64), halo.redistribution.reversed())
    with mpi.together():
        R = P.room(P.width, len(P.indices), P.values.shape[:0:-1])
        block_rows.adjoint(P.arrays, P.sides, R.arrays)
        whole_P, guess = P.with_rows(*rows_of_ghosts), len(P.indices)
        if P.values.shape[1:] == (1, 1):  # reads memory in order
            RA = _product(R.arrays[:2], R.values, A, 4 * guess)
            partial = _product(RA.arrays[:2], RA.values, whole_P, 2 * guess)
            del RA
        else:  # keeps the blocks' long side in the SIMD lanes
            partial = _product(
                R.arrays[:2], R.values, _product(A.arrays[:2], A.values, whole_P, 4 * guess), guess
            )
        del whole_P
    contributions = _send_rows(partial, np.arange(owned, P.width), coarse_halo.redistribution)
    with mpi.together():
        targets = np.concatenate([np.arange(owned), coarse_halo.shared.astype(np.int64)])
        sources = np.concatenate([np.arange(owned), P.width + np.arange(len(coarse_halo.shared))])
        pattern = pointers(np.bincount(targets, minlength=owned)), sources[np.argsort(targets, kind="stable")]
        parts = partial.with_rows(*contributions)
        coarse = _product(
            (pattern[0].astype(INDEX), pattern[1].astype(INDEX)), None, parts, len(parts.indices)
        )
    return coarse.with_tidy_ghosts(), R
