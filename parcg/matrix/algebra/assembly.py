"""Add up the ranks' contributions to a distributed matrix whose pattern is known."""

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector, distinct
from parcg.kernels.multigrid import refresh
from parcg.matrix.algebra.bsr import INDEX, ParBsr, side
from parcg.parallel.exchange import Redistribution

_NO_MIRRORS: Indices = np.empty(0, INDEX)


class AssemblyPlan:
    """Says where in `target` each entry of `contribution` is added, and with `adds_adjoint` its adjoint too.

    `contribution` has a row for each of this rank's nodes, and then one for each of its first ghosts.
    The sums go to one array: the target's entries, a slot for those that it lacks, and then those to send.
    """

    def __init__(self, contribution: ParBsr, target: ParBsr, adds_adjoint: bool) -> None:
        """Collective."""
        nodes = target.columns
        self._entries = len(target.indices)
        with nodes.mpi.together():
            finder = _EntryFinder(target)
            numbers = np.append(np.arange(nodes.start, nodes.stop), contribution.ghosts)
            i = np.repeat(np.arange(contribution.height, dtype=INDEX), np.diff(contribution.indptr))
            j = contribution.indices
            if adds_adjoint:
                i, j = np.append(i, j), np.append(j, i)
            remote = i >= nodes.count
            places = np.empty(len(i), INDEX)
            places[~remote] = finder.places(i[~remote], finder.local_columns(numbers)[j[~remote]])

            # Entries of other ranks' rows are summed here first, so that each is sent once.
            remote_rows, row = distinct(numbers[i[remote]])
            sent, slot = np.unique(row * len(numbers) + j[remote], return_inverse=True)
            places[remote] = self._entries + 1 + slot
            self._length = self._entries + 1 + len(sent)
            self._places, self._mirror_places = np.split(places, [len(contribution.indices)])
            row, column = np.divmod(sent, max(len(numbers), 1))
            i, j = remote_rows[row], numbers[column]
        self._redistribution = Redistribution(nodes.mpi, nodes.shares(i))
        i, j = self._redistribution.forward(i), self._redistribution.forward(j)
        with nodes.mpi.together():
            self._received_places = finder.places(i - nodes.start, finder.local_columns(j))

    def assembled(self, values: Vector) -> Vector:
        """The target's values, from the contribution's. Collective."""
        m = side(values.shape[1])
        with self._redistribution.mpi.together():
            sums = np.zeros((self._length, *values.shape[1:]), values.dtype)
            refresh.add_blocks(values.reshape(-1), m, self._places, self._mirror_places, sums.reshape(-1))
        received = self._redistribution.exchange(sums[self._entries + 1 :])
        refresh.add_blocks(received.reshape(-1), m, self._received_places, _NO_MIRRORS, sums.reshape(-1))
        return sums[: self._entries]


class _EntryFinder:
    """Looks up the positions of entries in a matrix's values.

    A missing entry gets the position after the last. That happens where the pattern of a Hermitian matrix
    is unsymmetric, because it stores a zero without its mirror image.
    """

    def __init__(self, A: ParBsr) -> None:
        self._A = A
        arrays = np.arange(1, len(A.indices) + 1), A.indices.astype(int), A.indptr.astype(int)
        self._positions = sp.csr_array(arrays, (A.height, A.width + 1))
        self._positions.sort_indices()

    def local_columns(self, numbers: Indices) -> Indices:
        """The local numbers of global columns. One that the matrix lacks gets the number after the last."""
        nodes, ghosts = self._A.columns, self._A.ghosts
        at = np.searchsorted(ghosts, numbers)
        at[np.append(ghosts, -1)[at] != numbers] = len(ghosts)
        is_owned = (numbers >= nodes.start) & (numbers < nodes.stop)
        return np.where(is_owned, numbers - nodes.start, nodes.count + at)

    def places(self, i: Indices, j: Indices) -> Indices:
        """The positions of the entries in local rows i and local columns j."""
        found = np.ravel(self._positions[i, j]) if len(i) else np.empty(0, int)
        return np.where(found > 0, found - 1, len(self._A.indices)).astype(INDEX)
