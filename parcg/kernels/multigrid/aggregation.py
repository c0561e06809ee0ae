"""Strength of connection and aggregation, for a matrix with a unit diagonal.

The matrix is in the BSR format of `block_rows`. Arrays over nodes list the owned nodes and then the ghosts.
The `modes` are the near null space, with one block for each node. A node's mass is that block's squared norm.
"""

import math

import numpy as np
from numba import int64, uint64

from parcg.arrays import Arrays, Indices, Vector
from parcg.kernels.compiling.jit import ONE, ZERO, inline, inner, kernel, max, min
from parcg.kernels.multigrid.block_rows import Side, squared_norm
from parcg.kernels.multigrid.small_blocks import add_block_product

FREE, LEFT_OUT = -1, -2
_DOMINANT = 0.2  # a node whose weights sum to less is diagonally dominant, and is left to the smoother


@kernel
def weigh_connections(
    matrix: Arrays,
    sides: tuple[Side, Side],
    block: Side,
    modes: Vector,
    well_shaped: float,
    work: Vector,
    out: tuple[Vector, Vector, Vector, Vector],
) -> None:
    """Compute the strength of each connection. `out` is (weights, masses, largest, negative_sums).

    With B the modes, block k at (i, j) has the coupling −Re tr(Bᵢᴴ Aᵢⱼ Bⱼ)/‖Bᵢ‖². For a scalar problem that
    is −aᵢⱼ/aᵢᵢ of the unscaled matrix. weights[k] is the coupling if it is positive, and otherwise zero.
    largest[i] is the largest weight in row i, or zero if the node is diagonally dominant. negative_sums[i] is
    the total size of the row's negative couplings. `block` has the length of a node's block of modes.

    With several unknowns or modes a node, couplings of either sign matter. So rows whose negative sum is at
    most `well_shaped` take the norm of each block as its weight instead.
    """
    (indptr, indices, values), (weights, masses, largest, negative_sums) = matrix, out
    area = uint64(len(block))
    for i in range(uint64(len(indptr) - 1)):
        most, total, negative, mass = 0.0, 0.0, 0.0, squared_norm(modes, i, area)
        inverse = 1.0 / mass if mass > 0 else 0.0
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            j, coupling = uint64(indices[k]), 0.0
            if len(block) == 1:
                coupling = -inner(modes[i], values[k] * modes[j])
            else:
                add_block_product(work, ZERO, 1.0, (values,), k, j, modes, (sides[0], *sides))
                for c in range(area):
                    coupling -= inner(modes[i * area + c], work[c])
                    work[c] = 0.0
            coupling *= inverse * (j != i)
            weight = max(coupling, 0.0)
            weights[k], most = min(weight, 1e30), max(most, weight)
            total, negative = total + weight, negative + max(-coupling, 0.0)
        if len(block) > 1 and negative <= well_shaped:
            most = total = 0.0
            for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
                j, size = uint64(indices[k]), uint64(len(sides[0]))
                squares = squared_norm(values, k, size * size) * squared_norm(modes, j, area) * inverse / size
                weight = math.sqrt(squares) * (j != i)
                weights[k], most, total = min(weight, 1e30), max(most, weight), total + weight
        masses[i], largest[i], negative_sums[i] = mass, most if total > _DOMINANT else 0.0, negative


@inline
def _least_strong(largest: float, threshold: float, leeway: float) -> float:
    return largest * min(leeway * threshold, (threshold + 1) / 2)


@kernel
def mark_strong(
    graph: Arrays, nodes: tuple[Vector, ...], threshold: float, leeway: float, bounds: Vector, marks: Vector
) -> None:
    """Set marks[k] to 2 if connection (i, j) is strong for both nodes, 1 if only for i, and otherwise 0.

    `nodes` are their masses, their largest weights, and their own least thresholds. `bounds` is work space.
    """
    (indptr, indices, weights), (masses, largest, raised) = graph, nodes
    for j in range(uint64(len(bounds))):
        least = _least_strong(largest[j], max(threshold, raised[j]), leeway)
        bounds[j] = least * masses[j] if largest[j] > 0 else np.inf
    for i in range(uint64(len(indptr) - 1)):
        mine, mass = max(_least_strong(largest[i], max(threshold, raised[i]), leeway), 1e-300), masses[i]
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            here, there = weights[k] >= mine, weights[k] * mass >= bounds[indices[k]]
            marks[k] = np.uint8(here) + np.uint8(here & there)


@kernel
def select_roots(
    graph: Arrays,
    candidates: Indices,
    priorities: Indices,
    roots: Indices,
    first: int,
    least: int,
    all_free: bool,
    reach: tuple[int, int],
) -> None:
    """Start an aggregate at each free candidate with at least `least` free strong neighbours, and add them.

    A node is free if it is in no aggregate. roots[i] becomes the global index of the root of i's aggregate.
    A node with free ghost neighbours becomes a root only if its priority is above all of theirs, so that two
    ranks do not claim each other's roots. If `priorities` is empty, it never does. With `all_free`, a root
    must have no strong neighbour that is already in an aggregate. If the number of its neighbours is in the
    range `reach`, it also takes their free strong neighbours on this rank.
    """
    indptr, indices, marks = graph
    n = uint64(len(indptr) - 1)
    for i in candidates:
        start, stop = uint64(indptr[i]), uint64(indptr[i + ONE])
        if roots[i] != FREE or stop - start <= uint64(least):
            continue
        free, is_blocked = 0, False
        for k in range(start, stop):
            j = uint64(indices[k])
            is_strong, is_free = marks[k] == 2, roots[j] == FREE
            free += is_strong & is_free
            is_blocked = all_free & is_strong & (not is_free)
            if j >= n and is_strong and is_free:
                is_blocked = len(priorities) == 0 or priorities[j] >= priorities[i]
            if is_blocked:
                break
        if is_blocked or free < least:
            continue
        root = roots[i] = first + int64(i)
        _claim(graph, uint64(i), root, uint64(len(roots)), roots)
        if reach[0] <= free < reach[1]:
            for k in range(start, stop):
                if marks[k] == 2 and indices[k] < n:
                    _claim(graph, uint64(indices[k]), root, n, roots)


@inline
def _claim(graph: Arrays, i: int, root: int, end: int, roots: Indices) -> None:
    """Give node i's free strong neighbours below `end` to a root."""
    indptr, indices, marks = graph
    for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
        j = uint64(indices[k])
        roots[j] = root if (marks[k] == 2) & (roots[j] == FREE) & (j < end) else roots[j]


@kernel
def settle_claims(shared: Indices, claims: Indices, told: Indices, roots: Indices) -> None:
    """Give each free node of `shared` to the first rank that claims it, and copy the ghosts' roots, `told`.

    A ghost that its owner had free keeps this rank's claim, which the owner is granting meanwhile.
    """
    for k in range(uint64(len(shared))):
        if claims[k] >= 0 and roots[uint64(shared[k])] == FREE:
            roots[uint64(shared[k])] = claims[k]
    n = uint64(len(roots) - len(told))
    for k in range(uint64(len(told))):
        if told[k] != FREE:
            roots[n + k] = told[k]


@kernel
def attach(
    graph: Arrays, weights: Vector, least_mark: int, free: Indices, roots: Indices, work: Indices
) -> None:
    """Give each of the `free` nodes the root of its strongest neighbour that has one, all at once."""
    indptr, indices, marks = graph
    for place, i in enumerate(free):
        most, best = np.float32(0.0), int64(FREE)
        for k in range(uint64(indptr[i]), uint64(indptr[i + ONE])):
            root = roots[indices[k]]
            weight = weights[k] * np.float32((marks[k] >= least_mark) & (root >= 0))
            best = root if weight > most else best
            most = max(most, weight)
        work[place] = best
    for place, i in enumerate(free):
        roots[i] = work[place]


@kernel
def number_aggregates(
    roots: Indices, own: tuple[int, int], columns: Indices, remote: Indices
) -> tuple[int, int]:
    """Number this rank's aggregates in the order of their roots, and give each node its aggregate's number.

    This rank has the nodes from own[0] up to own[1]. A node with no root gets −1, and one whose root is on
    another rank is listed in `remote`. Returns the number of aggregates, and the length of that list.
    """
    n, count, listed = uint64(own[1] - own[0]), 0, ZERO
    for i in range(n):
        columns[i] = count
        count += roots[i] == own[0] + int64(i)
    for i in range(uint64(len(roots))):
        root = uint64(roots[i] - own[0])
        if root < n:
            columns[i] = columns[root]
        else:
            columns[i], remote[listed] = -1, i
            listed += uint64(roots[i] >= 0)
    return count, int64(listed)
