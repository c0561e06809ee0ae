"""Products of sparse matrices: the local ones, and the distributed one that is built on them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.multigrid import block_rows, galerkin, refresh
from parcg.matrix.algebra.bsr import INDEX, ParBsr, from_rectangular, to_rows
from parcg.matrix.csr import Csr, transposed_pattern
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.halo import Scatter


def matrix_product(A: ParMatrix, weights: Vector, B: ParMatrix) -> sp.csr_array:
    """This rank's rows of A·diag(weights)·B, with global column numbers, like PETSc's MatMatMult. Collective.

    A's columns must be split as B's rows are. A row of B whose weight is zero adds no entries.
    """
    dtype = np.result_type(A.dtype, weights, B.dtype)
    with A.allocating():
        left = from_rectangular(A, 1, 1, dtype)
        right = from_rectangular(B, 1, 1, dtype)
        factors = np.repeat(weights, right.lengths.astype(np.int64))
        indptr, indices, values = Csr(*right.arrays[:2], factors * right.arrays[2]).select(factors != 0)
        right = replace(right, indptr=indptr, indices=indices, values=values.reshape(-1, 1, 1))
    fetched = ghost_rows(right, A.halo)
    with A.allocating():
        right = right.with_rows(*fetched)
        result = local_product(left, right, len(left.indices) + len(right.indices))
        rows = to_rows(result)
    return rows


def ghost_rows(B: ParBsr, halo: Scatter) -> Arrays:
    """The other ranks' rows of B that a product AB reads, for `with_rows`. `halo` is A's. Collective."""
    return B.sent_rows(halo.shared, halo.to_ghosts)


def local_product(left: ParBsr, right: ParBsr, guess: int) -> ParBsr:
    """left·right. Room is made for `guess` entries at first. Pages that stay unused cost no memory."""
    block = left.values.shape[1], right.values.shape[2]
    kernel = partial(block_rows.product, left.arrays, right.arrays, (left.sides[0], *right.sides))
    return _filled(kernel, right.room(left.height, guess + right.width + 1, block))


def local_triple_product(R: ParBsr, A: ParBsr, P: ParBsr, takes_half: bool) -> ParBsr:
    """RAP, where R is the adjoint of P's first rows. RA is never stored.

    With `takes_half`, A is taken without its entries from `A.upper` on, and with half its diagonal.
    """
    part = (A.upper, 0.5) if takes_half else (A.indptr[1:], 1.0)
    m, n = P.values.shape[1:]
    listed = np.empty(A.width + 2, INDEX)
    if m * n == 1:
        between = listed, np.zeros(A.width, P.values.dtype)
        terms = P.room(0, len(P.indices) + 4).arrays[1:]
        kernel = partial(galerkin.triple_product, R.arrays, A.arrays, part, P.arrays, between, terms)
    else:
        places = transposed_pattern(P.indptr[: A.height + 1], P.indices[: len(R.indices)], R.height)[:]
        row = np.zeros(A.width, INDEX), listed, np.zeros((A.width + 1) * m * n, P.values.dtype)
        kernel = partial(galerkin.block_triple_product, places, A.arrays, part, P.arrays, P.sides, row)
    return _filled(kernel, P.room(R.height, len(A.indices) + P.width + 1, (n, n)))


def numeric_product(left: ParBsr, right: ParBsr, pattern: ParBsr) -> ParBsr:
    """left·right, whose `pattern` is known from an earlier `local_product`. Local."""
    block = pattern.values.shape[1:]
    dtype = pattern.values.dtype
    result = replace(pattern, values=np.empty((len(pattern.indices), *block), dtype))
    sums = np.zeros(result.width * np.prod(block), dtype)
    refresh.known_product(left.arrays, right.arrays, (left.sides[0], *right.sides), sums, result.arrays)
    return result


def local_adjoint(P: ParBsr) -> ParBsr:
    """The adjoint of this rank's rows. It has a row for each of P's local columns, ghosts included."""
    R = P.room(P.width, len(P.indices), P.values.shape[:0:-1])
    block_rows.adjoint(P.arrays, P.sides, R.arrays)
    return R


def diagonally_scaled(left: Vector, A: ParBsr, picks: Indices, right: Vector, dtype: Any) -> ParBsr:
    """diag(left)·A·diag(right), for arrays of blocks, as a new matrix of type `dtype`. Local.

    Entry k of A is `A.values[picks[k]]`, or `A.values[k]` if `picks` is `ALL`.
    """
    block = A.values.shape[1:]
    values = np.empty((len(A.indices), *block), dtype)
    work = np.zeros(2 * np.prod(block), A.values.dtype)
    refresh.sandwich(
        A.arrays, picks, A.sides, (left.reshape(-1), right.reshape(-1)), work, values.reshape(-1)
    )
    return replace(A, values=values)


def _filled(kernel: Callable[..., int], result: ParBsr) -> ParBsr:
    """Run a product's kernel, which returns the row at which it ran out of room, until it is done."""
    work = result.work()
    row = kernel(0, work, result.arrays)
    while row < result.height:
        full = result
        count = int(full.indptr[row])
        result = replace(full.room(0, 2 * len(full.indices)), indptr=full.indptr)
        result.indices[:count] = full.indices[:count]
        result.values[:count] = full.values[:count]
        row = kernel(row, work, result.arrays)
    return result.trimmed()
