"""The connected components of a matrix's graph, and maxima and sums over them.

A block of entries is (rows, indptr, columns, values): CSR whose k-th row is `rows[k]`.
"""

from numba import uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, inline, kernel, max, min

WEAK = 1e-3
"""An entry below this fraction of its row's diagonal is a weak connection."""
_LARGEST = 4.0  # of aᵢⱼ/aᵢᵢ in one unit, and of aᵢⱼaⱼᵢ/aᵢᵢaⱼⱼ in any. Both are below one for diffusion

Block = tuple[Indices, Indices, Indices, Vector]


@inline
def _is_definite(forward: complex, backward: complex) -> bool:
    return 0 < (forward * backward).real < _LARGEST


@inline
def _is_in_one_unit(forward: complex, backward: complex) -> bool:
    return _is_definite(forward, backward) and max(abs(forward), abs(backward)) < _LARGEST


@inline
def _entry(block: Block, i: int, j: int) -> complex:
    """By bisection. Few entries join two sets, so this is quicker than to transpose the block."""
    _, indptr, columns, values = block
    low, count = uint64(indptr[i]), uint64(indptr[i + ONE] - indptr[i])
    while count > ONE:
        half = count >> ONE
        low += half * uint64(columns[low + half] <= j)
        count -= half
    return values[low] if count and columns[low] == j else 0.0


@kernel
def join(
    block: Block, mirrors: Vector, inverses: Vector, fields: Indices, least: float, parents: Indices
) -> None:
    """Unite two unknowns of a field if each counts in the other's equation, with a definite matrix's signs.

    Given `least`, the entry must instead be at least that. `mirrors` has aⱼᵢ for each aᵢⱼ, or is empty
    if the block has them itself. `inverses` has 1/aᵢᵢ. This is Rem's union-find, in which a parent always has
    a lower number.
    """
    rows, indptr, columns, values = block
    for row in range(uint64(len(rows))):
        i = rows[row]
        for k in range(uint64(indptr[row]), uint64(indptr[row + ONE])):
            j = columns[k]
            mine, other = parents[i], parents[j]
            if mine == other or abs(values[k]) < least:
                continue
            mirror = mirrors[k] if len(mirrors) else _entry(block, j, i)
            forward, backward = values[k] * inverses[i], mirror * inverses[j]
            if least:
                joins = _is_in_one_unit(forward, backward)
            else:
                joins = min(abs(forward), abs(backward)) >= WEAK and _is_definite(forward, backward)
            if joins and fields[i] == fields[j]:
                while mine != other:
                    mine, other = min(mine, other), max(mine, other)
                    parent = parents[other]
                    parents[other] = min(parent, mine)
                    other = mine if parent == other else parent
                parents[i] = parents[j] = mine


@kernel
def number_components(parents: Indices) -> None:
    """Replace each parent by the number of its component, counting in the order of their first rows."""
    count = 0
    for i in range(len(parents)):
        if parents[i] == i:
            parents[i] = count
            count += 1
        else:
            parents[i] = parents[parents[i]]


@kernel
def take_mirrors(matrix: Arrays, cursors: Indices, mirrors: Vector) -> None:
    """For each entry aᵢⱼ of a square matrix, store aⱼᵢ if that exists. `cursors` is a copy of indptr."""
    indptr, columns, values = matrix
    for i in range(uint64(len(indptr) - 1)):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j = uint64(columns[k])
            while cursors[j] < indptr[j + ONE] and columns[cursors[j]] < i:
                cursors[j] += 1
            if cursors[j] < indptr[j + ONE] and columns[cursors[j]] == i:
                mirrors[k] = values[cursors[j]]


@kernel
def add_joins(
    block: Block, mirrors: Vector, inverses: Vector, names: Indices, is_half: bool, sums: Vector
) -> None:
    """Add up each row's magnitudes: in sums[0] within its component, and in sums[1] to other components.

    An entry between unknowns in different units counts as aᵢⱼaⱼᵢ/aⱼⱼ. `is_half` if the block is a triangle.
    """
    rows, indptr, columns, values = block
    for row in range(uint64(len(rows))):
        i = rows[row]
        for k in range(uint64(indptr[row]), uint64(indptr[row + ONE])):
            j = columns[k]
            if j == i:
                continue
            side, mine, other = int(names[i] != names[j]), abs(values[k]), abs(mirrors[k])
            if side:
                forward, backward = values[k] * inverses[i], mirrors[k] * inverses[j]
                if not _is_in_one_unit(forward, backward):
                    mine, other = mine * abs(backward), other * abs(forward)
            sums[side, i] += mine
            if is_half:
                sums[side, j] += other


@kernel
def largest_by_label(labels: Indices, v: Vector, largest: Vector) -> None:
    for i in range(uint64(len(v))):
        size = abs(v[i])
        if not size <= largest[labels[i]]:
            largest[labels[i]] = size
