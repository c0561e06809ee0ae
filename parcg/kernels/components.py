"""The connected components of a matrix's graph."""

from parcg.arrays import Indices, Vector
from parcg.kernels.compiling.jit import kernel


@kernel
def label_components(
    indptr: Indices, indices: Indices, values: Vector, diagonal: Vector, factor: float, labels: Indices
) -> None:
    """Label each row with the first row of its component, or with −1 if it is joined to no other.

    An entry joins two rows if its magnitude is within `factor` of both their entries of `diagonal`.
    This is Rem's union-find, in which a row's parent always has a lower number.
    """
    labels[:] = -1
    for i in range(len(labels)):
        least, most = diagonal[i] / factor, diagonal[i] * factor
        for k in range(indptr[i], indptr[i + 1]):
            j, size = int(indices[k]), abs(values[k])
            if j == i or not (least < size < most and diagonal[j] < size * factor < diagonal[j] * factor**2):
                continue
            mine = labels[i] = i if labels[i] < 0 else labels[i]
            other = labels[j] = j if labels[j] < 0 else labels[j]
            while mine != other:
                mine, other = min(mine, other), max(mine, other)
                parent = labels[other]
                labels[other] = min(parent, mine)
                other = mine if parent == other else parent
            labels[i] = mine
    for i in range(len(labels)):
        if labels[i] >= 0:
            labels[i] = labels[labels[i]]
