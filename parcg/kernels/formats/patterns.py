"""Loops over sparsity patterns, each of which would take NumPy several passes and temporary arrays."""

from numba import int64, uint64

from parcg.arrays import Arrays, Indices
from parcg.kernels.compiling.jit import ONE, ZERO, kernel, max


@kernel
def transpose(indptr: Indices, indices: Indices, out: Arrays) -> None:
    """Transpose a CSR pattern. The values of `out` get each entry's old position.

    The pointers of `out` must be zero on entry. Columns that it has no row for are left out.
    """
    pointers, rows, places = out
    width, total = uint64(len(pointers) - 1), ZERO
    for j in indices:
        if j < width:
            pointers[j + ONE] += 1
    for j in range(ONE, width + ONE):  # until the end, pointers[j + 1] is where row j's next entry goes
        pointers[j], total = total, total + uint64(pointers[j])
    for i in range(uint64(len(indptr) - 1)):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j = uint64(indices[k])
            if j < width:
                at = uint64(pointers[j + ONE])
                rows[at], places[at], pointers[j + ONE] = i, k, at + ONE


@kernel
def renumber(indices: Indices, new: Indices) -> None:
    for k in range(uint64(len(indices))):
        indices[k] = new[indices[k]]


@kernel
def find_mirrors(
    shared: Indices, lengths: Indices, senders: Indices, own: tuple[Indices, ...], out: Indices
) -> None:
    """For each entry A[i, j] of the off-diagonal block, the position of A[j, i] among the entries received.

    lengths[k] of those have come for row shared[k]. Their own rows are `senders`, which ascend for each row.
    `own` is where each row's entries start, which is overwritten, and where they end; then each entry's
    column, and the ghosts. `out` is left as it is where there is no mirror image.
    """
    (cursors, ends, columns, ghosts), e = own, ZERO
    for place, i in enumerate(shared):
        k, end = uint64(cursors[i]), uint64(ends[i])
        for _ in range(lengths[place]):
            while k < end and ghosts[columns[k]] < senders[e]:
                k += ONE
            if k < end and ghosts[columns[k]] == senders[e]:
                out[k] = e
                k += ONE
            e += ONE
        cursors[i] = k


@kernel
def bandwidth(indptr: Indices, indices: Indices) -> int:
    """How far from the diagonal the furthest entry of a lower triangle lies. Its columns must ascend."""
    furthest = ZERO
    for i in range(uint64(len(indptr) - 1)):
        if indptr[i] < indptr[i + ONE]:
            furthest = max(furthest, i - uint64(indices[indptr[i]]))
    return int64(furthest)


@kernel
def locate(indptr: Indices, indices: Indices, first: int, i: Indices, j: Indices, places: Indices) -> None:
    """The place of each entry (i, j) in sorted rows from row `first` on. Other rows' places are left."""
    for k in range(uint64(len(places))):
        row = uint64(i[k] - first)
        if row < uint64(len(indptr) - 1):
            low, count = uint64(indptr[row]), uint64(indptr[row + ONE] - indptr[row])
            while count > ONE:
                half = count >> ONE
                low += half * uint64(indices[low + half] <= j[k])
                count -= half
            places[k] = low
