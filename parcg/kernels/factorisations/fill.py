"""The size of a complete Cholesky factor, from the pattern alone."""

from parcg.arrays import Indices
from parcg.kernels.compiling.jit import kernel


@kernel
def count_columns(indptr: Indices, indices: Indices, limit: int, work: Indices, counts: Indices) -> int:
    """Add to `counts` the number of entries below the diagonal in each column of the factor.

    Returns their total, but stops early once that exceeds `limit`.

    Row i of the factor is the part of the elimination tree between row i's entries and i (Liu 1990).
    `work` has the shape (2, n).
    """
    parents, seen, total = work[0], work[1], 0
    for i in range(len(counts)):
        parents[i], seen[i] = -1, i
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            while j < i and seen[j] != i:
                if parents[j] < 0:
                    parents[j] = i
                seen[j], counts[j], total = i, counts[j] + 1, total + 1
                j = parents[j]
        if total > limit:
            break
    return total
