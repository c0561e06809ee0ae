"""Strength of connection, aggregation and prolongator smoothing, for a matrix with a unit diagonal.

The matrix is in the form of `block_rows`. Arrays over nodes list this rank's own and then the ghosts.
"""

import math

import numpy as np
from numba import int64, uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inner, kernel
from parcg.kernels.multigrid.block_rows import Side, collect, note_column
from parcg.kernels.multigrid.small_blocks import add_rows_of

FREE, LEFT_OUT = -1, -2
_DOMINANT = 0.2  # connections that sum to less than this share of the diagonal need only the smoother


@kernel
def weigh_connections(
    matrix: Arrays, area: Side, sizes: Vector, weights: Vector, heaviest: Vector, opposed: Vector
) -> None:
    """weights[k] is block k's norm, times the size of the modes at its column over that at its row.

    For a scalar problem `sizes` is the mode itself, and a connection counts only if it pulls that way. So
    the weights are those of the unscaled matrix, over its diagonal. `heaviest` is zero for a dominant node.
    `opposed` is the total weight of the entries that pull the other way.
    """
    (indptr, indices, values), size = matrix, uint64(len(area))
    for i in range(uint64(len(indptr) - 1)):
        most, total, inverse = 0.0, 0.0, 1.0 / sizes[i] if sizes[i] != 0 else 0.0
        against = 0.0
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            ratio = sizes[indices[k]] * inverse if indices[k] != i else 0.0
            if size == 1:
                pull = -(values[k] * ratio).real
                weight, against = max(pull, 0.0), against + max(-pull, 0.0)
            else:
                weight = 0.0
                for c in range(size):
                    weight += inner(values[k * size + c], values[k * size + c])
                weight = math.sqrt(weight) * abs(ratio)
            weights[k], most, total = min(weight, 1e30), max(most, weight), total + weight
        heaviest[i], opposed[i] = most if total > _DOMINANT else 0.0, against


@kernel
def mark_strong(graph: Arrays, least: Vector, masses: Vector, marks: Vector) -> None:
    """2 for a connection that is strong at both ends, 1 if only at its row's end, and else 0.

    `least` is the weight from which a node's connections are strong, and negative for a dominant node.
    """
    indptr, indices, weights = graph
    for i in range(uint64(len(indptr) - 1)):
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j = indices[k]
            here = (weights[k] > 0) & (weights[k] >= least[i])
            there = (weights[k] * masses[i] >= least[j] * masses[j]) & (least[j] >= 0)
            marks[k] = np.uint8(here) + np.uint8(here & there)


@kernel
def select_roots(graph: Arrays, priorities: Indices, roots: Indices, first: int, least: int) -> None:
    """Make each free node whose strong neighbours are all free the root of an aggregate of them.

    roots[i] becomes the global number of i's root. With `priorities`, ghosts are claimed too, by a node
    that outranks them all, and so is claimed by none of them. If `least` is not zero, so many free
    neighbours are enough.
    """
    indptr, indices, marks = graph
    n = uint64(len(indptr) - 1)
    for i in range(n):
        if roots[i] != FREE:
            continue
        free, taken, blocked = 0, 0, False
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j = uint64(indices[k])
            if marks[k] == 2:
                free, taken = free + (roots[j] == FREE), taken + (roots[j] != FREE)
                if j >= n and roots[j] == FREE:
                    blocked |= len(priorities) == 0 or priorities[j] >= priorities[i]
        if not blocked and (free >= least if least else free and not taken):
            roots[i] = first + int64(i)
            for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
                if marks[k] == 2 and roots[indices[k]] == FREE:
                    roots[indices[k]] = roots[i]


@kernel
def attach(graph: Arrays, weights: Vector, least_mark: int, before: Indices, roots: Indices) -> None:
    """Join each free node to the aggregate of its heaviest connection `before`."""
    indptr, indices, marks = graph
    for i in range(uint64(len(indptr) - 1)):
        if before[i] == FREE:
            most = 0.0
            for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
                if marks[k] >= least_mark and weights[k] > most and before[indices[k]] >= 0:
                    most, roots[i] = weights[k], before[indices[k]]


@kernel
def smooth_prolongator(
    matrix: Arrays,
    marks: Vector,
    aggregates: Indices,
    modes: Vector,
    sides: tuple[Side, Side],
    omega: float,
    longest: int,
    work: tuple[Indices, Vector],
    out: Arrays,
) -> None:
    """P = (I − ωA)T, where T holds each node's `modes` in the column of its aggregate.

    With one mode, weak connections are moved to the diagonal, which keeps P sparse and the mode intact, and
    ω is divided by each row's absolute sum. A row of A with more than `longest` entries is not smoothed.
    """
    indptr, indices, values = out
    (a_indptr, a_indices, a_values), m, n = matrix, uint64(len(sides[0])), uint64(len(sides[1]))
    (seen, sums), count, lumping = work, ZERO, m * n == 1
    for i in range(uint64(len(a_indptr) - 1)):
        if aggregates[i] >= 0:
            first, own, absolute = count, uint64(aggregates[i]), 0.0
            count = note_column(own, i + ONE, seen, indices, count)
            start, stop = uint64(a_indptr[i]), uint64(a_indptr[i + ONE])
            for k in range(start, stop if stop - start <= uint64(longest) else start):
                j = uint64(a_indices[k])
                if aggregates[j] >= 0:
                    weak = lumping and marks[k] == 0
                    column = own if weak else uint64(aggregates[j])
                    count = note_column(column, i + ONE, seen, indices, count)
                    absolute += abs(a_values[k] * modes[j]) * (not weak) if lumping else 0.0
                    for a in range(m):
                        at, row = (column * m + a) * n, (k * m + a) * m
                        add_rows_of(sums, at, 1.0, a_values, row, modes, j * m * n, sides, False)
            step = omega
            if lumping:
                step = omega * abs(modes[i]) / max(2 * absolute, 0.5 * abs(modes[i]), 1e-300)
            collect(sums, m * n, -step, indices, values, first, count)
            for c in range(m * n):
                values[first * m * n + c] += modes[i * m * n + c]
        indptr[i + ONE] = count


@kernel
def count_coarse(
    columns: Indices, rows: Indices, A: tuple[Indices, Indices], P: tuple[Indices, Indices], seen: Indices
) -> int:
    """The entries of PᴴAP that these entries of P, sorted by column, lead to within this rank."""
    (indptr, indices), (p_indptr, p_indices), count = A, P, 0
    for e in range(len(rows)):
        for k in range(uint64(indptr[rows[e]]), uint64(indptr[rows[e] + 1])):
            j = uint64(indices[k])
            if j + ONE < uint64(len(p_indptr)):
                for c in range(uint64(p_indptr[j]), uint64(p_indptr[j + ONE])):
                    count += seen[p_indices[c]] != columns[e] + 1
                    seen[p_indices[c]] = columns[e] + 1
    return count
