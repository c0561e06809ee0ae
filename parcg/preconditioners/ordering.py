"""Fill-reducing orderings of a serial matrix, and the size of the factors that they lead to."""

import math

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector
from parcg.kernels.factorisations.fill import count_columns

_DENSE_ROW = 10  # times √n entries, as in AMD


def dense_unknowns(A: sp.csc_array) -> Indices:
    """The unknowns with a dense row or column, on which minimum degree takes quadratic time."""
    n = A.shape[0]
    degrees = np.maximum(np.diff(A.indptr), np.bincount(A.indices, minlength=n))
    return np.flatnonzero(degrees > _DENSE_ROW * math.sqrt(n))


def fill_reducing_places(A: sp.csc_array, swaps_rows: bool) -> Indices:
    """The place of each unknown: by COLAMD if rows will be swapped, and else by minimum degree on A + Aᵀ."""
    from scipy.sparse.linalg import spilu  # slow to import, and seldom needed

    n = A.shape[0]
    is_last = np.zeros(n, bool)
    if not swaps_rows:
        is_last[dense_unknowns(A)] = True
    i, j = A.tocoo().coords
    kept = ~(is_last[i] | is_last[j])
    i, j = (np.append(numbers[kept], np.arange(n)).astype(np.intc) for numbers in (i, j))
    # SciPy gives the ordering only with a factorisation, so make an incomplete one that drops every entry.
    pattern = sp.csc_array((np.where(i == j, 1.0, 1e-30), (i, j)), A.shape)
    options = {"SymmetricMode": not swaps_rows, "Equil": False}
    kind = "COLAMD" if swaps_rows else "MMD_AT_PLUS_A"
    places = spilu(pattern, 1.0, 1, "basic", kind, 0.0, options=options).perm_c
    return np.argsort(np.argsort(places + n * is_last))


def towards(A: sp.csr_array, is_last: Vector) -> Indices:
    """The unknowns in an order of small bandwidth that ends with those of the mask `is_last`.

    It is a breadth-first search from those, reversed, so their rows and columns fill in only at the end.
    What the search does not reach comes first, in the reverse Cuthill-McKee order.
    """
    from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee  # slow to import

    n = A.shape[0]
    pattern = sp.csr_array((np.ones(A.nnz, bool), A.indices, A.indptr), A.shape)
    graph = pattern + pattern.T
    last = np.flatnonzero(is_last)
    indptr = np.append(graph.indptr, graph.nnz + len(last)).astype(np.intc)
    indices = np.append(graph.indices, last).astype(np.intc)
    rooted = sp.csr_array((np.ones(len(indices)), indices, indptr), (n + 1, n + 1))
    reached = breadth_first_order(rooted, n, return_predecessors=False)[:0:-1]
    is_apart = np.ones(n, bool)
    is_apart[reached] = False
    apart = np.flatnonzero(is_apart)
    if len(apart):
        rest = graph[apart][:, apart] if len(reached) else graph
        rest.indptr, rest.indices = rest.indptr.astype(np.intc), rest.indices.astype(np.intc)
        apart = apart[reverse_cuthill_mckee(rest, symmetric_mode=True)]
    return np.append(apart, reached)


def cholesky_work(A: sp.csc_array, places: Indices, most: int, swaps_rows: bool) -> tuple[int, float]:
    """The entries and flops of a Cholesky factorisation. Counting stops at `most` entries.

    It is of the pattern of A + Aᵀ, or if `swaps_rows`, of AᵀA, which bounds both L and U with any pivoting.
    """
    n = A.shape[0]
    i, j = (places[numbers] for numbers in A.tocoo().coords)
    if swaps_rows:  # joining each column of a row to its first column gives the same fill as AᵀA
        firsts = np.full(n, n)
        np.minimum.at(firsts, i, j)
        i = firsts[i]
    lower = sp.csr_array((np.ones(len(i), bool), (np.maximum(i, j), np.minimum(i, j))), A.shape)
    counts = np.ones(n, np.int64)
    work = np.empty((2, n), np.int64)
    fill = count_columns(lower.indptr.astype(np.int64), lower.indices.astype(np.int64), most, work, counts)
    return n + fill, float(np.square(counts, dtype=float).sum())
