"""Overlapping subdomains of a matrix's graph. Each belongs to one rank, and may reach into others."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector, distinct
from parcg.kernels.formats.submatrix import take_submatrix
from parcg.matrix.assembly import sent_rows
from parcg.matrix.csr import Csr
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.halo import Scatter
from parcg.parallel.noise import random_vector

_ROWS = 600  # in the mean, before the overlap is added. In 3-D, the fill of larger ones outweighs their gain
_WEAK = 0.002  # of a row's largest entry. The overlap does not follow a smaller one
_HUB = 10  # times the mean length of a row. A longer one would bring most of the matrix into its subdomain


class Subdomains(NamedTuple):
    matrix: sp.coo_array
    """A block diagonal matrix, with a block for each of this rank's subdomains."""
    places: Indices
    """For each of its rows, the position in a vector that is extended by the ghosts of `halo`."""
    halo: Scatter


def subdomains_of(A: ParMatrix, covered: Vector, overlap: int) -> Subdomains:
    """Cut the rows in the mask `covered` into compact sets, and add so many layers to each. Collective."""
    layout, mpi = A.rows, A.rows.mpi
    with mpi.together():
        local = A.local_matrix()
        numbers = np.flatnonzero(covered)
        domains = _compact_sets(local[numbers], layout.start + numbers, random_vector(layout)[numbers])
        order = np.argsort(domains, kind="stable")
        domains, numbers = domains[order], layout.start + numbers[order]
    for layer in range(overlap + 1):
        needed, members = distinct(numbers)
        is_own = (layout.start <= needed) & (needed < layout.stop)
        halo = Scatter(layout, needed[~is_own])
        fetched = sent_rows(halo.to_ghosts, local[halo.shared], layout.size)
        with mpi.together():
            places = np.where(is_own, needed - layout.start, layout.count + np.cumsum(~is_own) - 1)
            rows = sp.vstack([local[places[is_own]], fetched], format="csr")
            rows = rows[np.argsort(np.argsort(~is_own, kind="stable"))]  # in the order of `needed`
            if layer < overlap:
                longest = _HUB * A.summary.entries / (layout.size or 1)
                domains, numbers = _grown(domains, members, rows, needed, longest)
    with mpi.together():
        matrix = _diagonal_blocks(domains, members, rows, needed)
    return Subdomains(matrix, places[members], halo)


def _compact_sets(rows: sp.csr_array, numbers: Indices, noise: Vector) -> Indices:
    """For each of these rows, the number of the nearest of some random seeds. Each component has one.

    A path may pass through a column that is not among the rows, as between one rank's edges of one direction.
    """
    from scipy.sparse.csgraph import connected_components, dijkstra  # slow to import

    if not len(numbers):
        return np.empty(0, np.int64)
    reached, columns = distinct(np.concatenate([numbers, rows.indices]))
    own, columns = np.split(columns.astype(np.intc), [len(numbers)])
    graph = sp.csr_array(
        (np.ones(rows.nnz), (np.repeat(own, np.diff(rows.indptr)), columns)), (len(reached),) * 2
    )
    shuffled = own[np.argsort(noise)]
    components = connected_components(graph, directed=False)[1]
    firsts = shuffled[np.unique(components[shuffled], return_index=True)[1]]
    seeds = np.union1d(shuffled[: len(own) // _ROWS], firsts)
    nearest = dijkstra(graph, False, seeds, return_predecessors=True, unweighted=True, min_only=True)[2]
    return seeds.searchsorted(nearest[own])


def _grown(
    domains: Indices, members: Indices, rows: sp.csr_array, needed: Indices, longest: float
) -> tuple[Indices, Indices]:
    """The pairs of a subdomain and a global row, with one more layer. `members` count the rows `needed`."""
    reached, columns = distinct(np.concatenate([needed, rows.indices]))
    lengths = np.diff(rows.indptr)
    i, sizes, largest = np.repeat(np.arange(len(needed)), lengths), abs(rows.data), np.zeros(len(needed))
    np.maximum.at(largest, i, sizes)
    is_followed = sizes > np.where(lengths <= longest, _WEAK * largest, np.inf)[i]
    i = np.concatenate([np.arange(len(needed)), i[is_followed]])
    j = columns[np.concatenate([np.ones(len(needed), bool), is_followed])]
    graph = sp.csr_array((np.ones(len(i), bool), (i, j)), (len(needed), len(reached)))
    shape = domains.max(initial=-1) + 1, len(needed)
    grown = (sp.csr_array((np.ones(len(members), bool), (domains, members)), shape) @ graph).sorted_indices()
    return np.repeat(np.arange(shape[0]), np.diff(grown.indptr)), reached[grown.indices]


def _diagonal_blocks(domains: Indices, members: Indices, rows: sp.csr_array, needed: Indices) -> sp.coo_array:
    """Each subdomain's own rows and columns."""
    reached, columns = distinct(np.concatenate([needed, rows.indices]))
    compact = Csr(rows.indptr.astype(np.uint32), columns[len(needed) :].astype(np.uint32), rows.data)
    lengths, numbers = np.diff(rows.indptr), np.full(len(reached), -1, np.int32)
    starts = np.flatnonzero(np.diff(domains, prepend=-1))
    counts, indices, values = ([np.empty(0, kind)] for kind in (np.int32, np.int32, rows.dtype))
    for start, own in zip(starts, np.split(members, starts)[1:], strict=True):
        numbers[columns[own]] = np.arange(start, start + len(own))
        most = lengths[own].sum()
        block = np.zeros(len(own) + 1, np.int32), np.empty(most, np.int32), np.empty(most, rows.dtype)
        take_submatrix(compact[:], own, np.ones(len(own)), numbers, block)
        numbers[columns[own]] = -1
        counts.append(np.diff(block[0]))
        indices.append(block[1][: block[0][-1]])
        values.append(block[2][: block[0][-1]])
    i = np.repeat(np.arange(len(members), dtype=np.int32), np.concatenate(counts))
    return sp.coo_array((np.concatenate(values), (i, np.concatenate(indices))), (len(members),) * 2)
