"""Fill-reducing orderings of a serial matrix, and the size of the factors that they lead to."""

import math

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector
from parcg.kernels.factorisations.fill import count_columns

_DENSE_ROW = 10  # times √n entries, as in AMD
_WIDE_BAND = 100  # its square, over the entries. A 27-point mesh of k³ nodes has k/3.


def are_dense(numbers: Indices, n: int) -> Vector:
    """For each of n rows or columns, whether it is dense. `numbers` has the row or column of each entry."""
    return np.bincount(numbers, minlength=n) > _DENSE_ROW * math.sqrt(n)


def dense_unknowns(A: sp.csc_array) -> Indices:
    """The unknowns with a dense row or column, on which minimum degree takes quadratic time."""
    rows, columns = (are_dense(numbers, A.shape[0]) for numbers in A.tocoo(copy=False).coords)
    return np.flatnonzero(rows | columns)


def fill_reducing_places(A: sp.csc_array, swaps_rows: bool) -> Indices:
    """The place of each unknown: by COLAMD if rows will be swapped, and else by minimum degree on A + Aᵀ."""
    n = A.shape[0]
    i, j = A.tocoo().coords
    if swaps_rows:
        kept = ~are_dense(i, n)[i]  # COLAMD would ignore them, but SuperLU's postorder would not
        return _colamd_places(i[kept], j[kept], (n, n))
    is_last = np.zeros(n, bool)
    is_last[dense_unknowns(A)] = True
    kept = ~(is_last[i] | is_last[j])
    graph = sp.csr_array((np.ones(kept.sum(), bool), (i[kept], j[kept])), A.shape)
    graph = graph + graph.T
    if _has_narrow_band(graph):
        places = _superlu_places(i[kept], j[kept], n, "MMD_AT_PLUS_A")
    else:
        # Exact degrees take quadratic time on a network. COLAMD approximates them, but orders MᵀM, which has
        # the graph's pattern if M has a row for each edge. This is SYMAMD (Davis et al. 2004).
        ends = sp.triu(graph, 1).coords
        edges = np.arange(len(ends[0]))
        places = _colamd_places(np.tile(edges, 2), np.concatenate(ends), (len(edges), n))
    return np.argsort(np.lexsort((places, is_last)))


def _has_narrow_band(graph: sp.csr_array) -> bool:
    """Whether the graph has small separators, as a mesh has."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    bandwidth = (np.repeat(places, np.diff(graph.indptr)) - places[graph.indices]).max(initial=0)
    return int(bandwidth) ** 2 <= _WIDE_BAND * graph.nnz


def _colamd_places(i: Indices, j: Indices, shape: tuple[int, int]) -> Indices:
    """COLAMD's ordering of the columns of M, which has these entries."""
    height, width = shape
    # SuperLU needs a square matrix with a full diagonal. [[I, 0], [M, I]] joins the same columns as M.
    return np.argsort(np.argsort(_superlu_places(width + i, j, width + height, "COLAMD")[:width]))


def _superlu_places(i: Indices, j: Indices, n: int, kind: str) -> Indices:
    """SuperLU's ordering of the columns, for these entries and the diagonal."""
    from scipy.sparse.linalg import spilu  # slow to import, and seldom needed

    i, j = (np.append(numbers, np.arange(n)).astype(np.intc) for numbers in (i, j))
    # SciPy gives the ordering only with a factorisation, so make an incomplete one that drops every entry.
    pattern = sp.csc_array((np.where(i == j, 1.0, 1e-30), (i, j)), (n, n))
    options = {"SymmetricMode": kind != "COLAMD", "Equil": False}
    factors = spilu(pattern, 1.0, 1, "basic", kind, 0.0, panel_size=1, options=options)
    return factors.perm_c.copy()  # a view would keep the factors alive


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


def cholesky_work(
    A: sp.csc_array, places: Indices, most: int, swaps_rows: bool, last_rows: Indices
) -> tuple[int, float]:
    """The entries and flops of a Cholesky factorisation. Counting stops at `most` entries.

    It is of the pattern of A + Aᵀ, or if `swaps_rows`, of AᵀA, which bounds both L and U with any pivoting.
    The `last_rows` are taken to be the last pivots, so they fill in only themselves.
    """
    n = A.shape[0]
    i, j = (places[numbers] for numbers in A.tocoo().coords)
    if swaps_rows:  # joining each column of a row to its first column gives the same fill as AᵀA
        firsts = np.full(n, n)
        np.minimum.at(firsts, i, j)
        firsts[places[last_rows]] = np.arange(n - len(last_rows), n)
        i = firsts[i]
    lower = sp.csr_array((np.ones(len(i), bool), (np.maximum(i, j), np.minimum(i, j))), A.shape)
    counts = np.ones(n, np.int64)
    work = np.empty((2, n), np.int64)
    fill = count_columns(lower.indptr.astype(np.int64), lower.indices.astype(np.int64), most, work, counts)
    return n + fill, float(np.square(counts, dtype=float).sum())
