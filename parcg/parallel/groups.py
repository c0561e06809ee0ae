"""Reductions over groups of indices, whose members may be on any ranks."""

from itertools import count

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.parallel.noise import random_entries

_NONE = np.empty(0, np.int64)


class Groups:
    """Groups of the first few of each rank's indices.

    `names` has the group of each of those, as the global index of one of its members. The groups `common`,
    which all ranks list alike, take one reduction, so that no rank hears from every other. With `has_others`,
    further groups span ranks, and go through the owners of their names. Making those is collective.
    """

    def __init__(
        self, layout: Layout, names: Indices, common: Indices = _NONE, has_others: bool = False
    ) -> None:
        self.names, self._mpi, self._count = names, layout.mpi, len(common)
        places = common.searchsorted(names)
        is_common = np.append(common, -1)[places] == names
        self._in_common, self._places = is_common.nonzero()[0], places[is_common]
        self._scatter = None
        if has_others:
            self._members = np.flatnonzero(~is_common & (names != layout.start + np.arange(len(names))))
            roots = names[self._members]
            is_own = (layout.start <= roots) & (roots < layout.stop)
            ghosts = np.unique(roots[~is_own])
            self._roots = np.where(is_own, roots - layout.start, len(names) + ghosts.searchsorted(roots))
            self._scatter = Scatter(layout, ghosts)

    def combined(self, operation: np.ufunc, values: Vector) -> Vector:
        """For each index, the sum over its group, or the maximum of values that are not negative.

        It may overwrite `values`. Collective.
        """
        if self._count:
            totals = np.zeros((self._count, *values.shape[1:]), values.dtype)
            operation.at(totals, self._places, values[self._in_common])
            reduce = self._mpi.sum_array if operation is np.add else self._mpi.max_array
            values[self._in_common] = reduce(totals)[self._places]
        if (scatter := self._scatter) is None:
            return values
        own = len(values)
        extended = np.concatenate([values, np.zeros((len(scatter.ghosts), *values.shape[1:]), values.dtype)])
        operation.at(extended, self._roots, values[self._members])
        operation.at(extended, scatter.shared, scatter.redistribution.exchange(extended[own:]))
        extended[own:] = scatter.fetch_rows(extended)
        extended[self._members] = extended[self._roots]
        return extended[:own]


def connected(layout: Layout, halo: Scatter, labels: Indices, most: int) -> Groups:
    """The groups of the ranks' sets of rows. Collective.

    `labels` has the number of the local set for each own row and each ghost of `halo`, or a larger number
    for a ghost that is in no local set. Two sets that share a row are in one group. If several groups cross
    between ranks, all ranks get the links once there are at most `most`. Until then, a round merges about
    a quarter of the groups into a neighbour (Miller and Reif's random mating), so the rounds grow only with
    log(links / most).
    """
    mpi, own = layout.mpi, layout.count
    names = layout.start + np.arange(int(labels[:own].max()) + 1 if own else 0, dtype=np.int64)
    is_shared = labels[own:] < len(names)
    sets = labels[own:][is_shared]
    on_boundary = np.concatenate([sets, labels[halo.shared]])

    def neighbours() -> Indices:
        return halo.to_ghosts.exchange(names[labels[halo.shared]])[is_shared]

    theirs = neighbours()
    # From any set, links to ever lower names end at a set that has none. If that is unique, all are joined.
    is_lowest = np.zeros(len(names), bool)
    is_lowest[on_boundary] = True
    is_lowest[sets[theirs < names[sets]]] = False
    lowest, name = mpi.sum_array(np.array([is_lowest.sum(), names[is_lowest].sum()], np.int64))
    if lowest <= 1:
        names[on_boundary] = name
        return Groups(layout, names, np.full(lowest, name))
    for seed in count():
        links = _distinct_links(names[sets], theirs)
        if mpi.total(len(links)) <= most:
            break
        is_head, meets_tail = random_entries(names, seed) > 0, random_entries(theirs, seed) <= 0
        offers = np.zeros(len(names), np.int64)
        offers[sets[meets_tail]] = 1 + theirs[meets_tail]
        offers = Groups(layout, names, has_others=True).combined(np.maximum, offers * is_head)
        names = np.where(offers > 0, offers - 1, names)
        theirs = neighbours()
    names[on_boundary], common = _merged(names[on_boundary], mpi.concatenated(links.ravel()))
    return Groups(layout, names, common, has_others=seed > 0)


def _distinct_links(ours: Indices, theirs: Indices) -> Indices:
    is_new = (np.diff(ours, prepend=-1) != 0) | (np.diff(theirs, prepend=-1) != 0)  # spares most of the sort
    is_new &= ours != theirs
    return np.array(sorted(set(zip(ours[is_new].tolist(), theirs[is_new].tolist(), strict=True))), np.int64)


def _merged(names: Indices, links: Indices) -> tuple[Indices, Indices]:
    """The names once each pair of `links` has become one, and the ascending names of the merged groups."""
    if not len(links):
        return names, _NONE
    from scipy.sparse.csgraph import connected_components  # slow to import

    linked, ends = np.unique(links, return_inverse=True)
    ends = ends.astype(np.intc)
    graph = sp.csr_array((np.ones(len(ends) // 2), (ends[::2], ends[1::2])), (len(linked),) * 2)
    components = connected_components(graph, directed=False)[1]
    firsts = linked[np.unique(components, return_index=True)[1]]
    places = np.minimum(linked.searchsorted(names), len(linked) - 1)
    return np.where(linked[places] == names, firsts[components[places]], names), np.sort(firsts)
