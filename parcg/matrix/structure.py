"""What a matrix's entries tell of the equation behind it. Each row is judged against its own diagonal."""

from itertools import combinations

import numpy as np

from parcg.arrays import REAL, Vector
from parcg.matrix.blocks import GeneralBlock, SymmetricBlock
from parcg.matrix.facts import DIRICHLET, NEARLY_DOMINANT, facts_of
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.phases import has_complex_diagonal, row_phases
from parcg.parallel.noise import random_vector

_EXACT = 1e-6  # a row sum below this share of the diagonal is the rounding of printed digits
_NEGATIVE_SUMS = 0.01  # in a rescaled diffusion matrix, at least this share of the row sums are negative
_BALANCE = 4  # and neither sign is more than this many times as common as the other
_ASYMMETRY = 1e-6  # of an operator: above the noise of products by finite differences
# With this many rows on a rank, a compact part of a 3-D mesh has a halo of less than that share of them.
_MANY_ROWS, _LARGE_HALO = 20_000, 0.4


def _row_sums(A: ParMatrix, m: int, unknown: int) -> Vector:
    assert A.diagonal is not None
    constant = np.zeros(A.rows.count, A.dtype)
    constant[(unknown - A.rows.start) % m :: m] = 1.0
    A.multiply(constant, sums := np.empty_like(constant))
    if has_complex_diagonal(A):  # of K + iωM, judge K alone
        sums = (sums / row_phases(A)).real
    return abs(sums) / abs(A.diagonal)


def free_rows(A: ParMatrix) -> Vector:
    """A mask of the rows that do more than fix a value. Collective."""
    assert A.diagonal is not None
    return A.multiply_magnitudes(np.ones(A.rows.count)) > (1 + DIRICHLET) * abs(A.diagonal)


def is_rescaled_diffusion(A: ParMatrix) -> bool:
    """Whether A looks like SKS, for a diffusion matrix K and a diagonal S that varies. Collective.

    Its near null vector is then S⁻¹ times a constant, as in a normalised graph Laplacian.
    """
    return A.dtype == REAL and A.asymmetry is None and A.block_size == 1 and A.once(_is_rescaled_diffusion)


def _is_rescaled_diffusion(A: ParMatrix) -> bool:
    if not A.has_one_sign():
        return False
    negative, positive = facts_of(A).negative_sums, facts_of(A).positive_sums
    is_balanced = max(negative, positive) <= _BALANCE * min(negative, positive)
    if negative < _NEGATIVE_SUMS * A.rows.size or not is_balanced:
        return False
    # Scaling to a unit diagonal cancels S. The off-diagonal entries must then be mostly negative.
    assert A.diagonal is not None
    scale = abs(A.diagonal) ** -0.5
    A.multiply(scale, sums := np.empty_like(scale))
    magnitudes, signed = scale * A.multiply_magnitudes(scale) - 1, 1 - np.copysign(scale, A.diagonal) * sums
    total, net = A.rows.mpi.sums(magnitudes.sum(), signed.sum())
    return total <= NEARLY_DOMINANT * net


def found_block_size(A: ParMatrix) -> int:
    """3 or 2 if the translations of such nodes are null vectors in most rows, and else 1. Collective."""
    return A.once(_block_size)


def _block_size(A: ParMatrix) -> int:
    def are_null(unknown: int, sizes: list[int]) -> list[int]:
        counts = []
        for m in sizes:
            sums = _row_sums(A, m, unknown)[(unknown - A.rows.start) % m :: m]
            # A Dirichlet row has the relative sum 1, and is not counted as free.
            counts += [np.count_nonzero(sums <= _EXACT), np.count_nonzero(sums != 1)]
        totals = A.rows.mpi.sums(*counts)
        tests = zip(sizes, totals[::2], totals[1::2], strict=True)
        return [m for m, null, free in tests if 2 * null > max(free, A.rows.size / (2 * m))]

    sizes = [m for m in (3, 2) if A.rows.size % m == 0]
    for unknown in range(3):
        tested = [m for m in sizes if m > unknown]
        sizes = (are_null(unknown, tested) if tested else []) + [m for m in sizes if m <= unknown]
    return max(sizes, default=1)


def separator_size(A: ParMatrix) -> float:
    """About how many unknowns cut the mesh in two: the mean front of a breadth-first search. Collective."""
    from scipy.sparse.csgraph import breadth_first_order  # slow to import

    size, block = 0.0, A.diagonal_block
    with A.rows.mpi.together():
        if A.rows.count:
            lower = block.triangle.to_csr() if isinstance(block, SymmetricBlock) else block.rows
            graph = lower._replace(values=np.ones(len(lower.values))).scipy(A.rows.count)
            order, parents = breadth_first_order(graph, int(np.argmax(np.diff(graph.indptr))), directed=False)
            node, fronts = order[-1], 1
            while (node := parents[node]) >= 0:
                fronts += 1
            size = len(order) / fronts
    # A large halo shows that the ranks lie side by side across the front, each with a part of it.
    return A.rows.mpi.max(size * (1 + 2 * min(len(A.halo.ghosts) / (A.rows.count or 1), 1)))


def is_one_sided(A: ParMatrix) -> bool:
    """`has_one_sign`, or whether a complex diagonal's free rows lie in one half-plane. Collective."""
    if not has_complex_diagonal(A) or not A.has_full_diagonal():
        return A.has_one_sign()
    phases = row_phases(A)[free_rows(A)]
    total = complex(*A.rows.mpi.sums(float(phases.real.sum()), float(phases.imag.sum())))
    return not A.rows.mpi.any(((phases * total.conjugate()).real <= 0).any())


def only_triangle(A: ParMatrix) -> str | None:
    """The side of the diagonal, "below" or "above", if all the other entries lie there. Collective."""
    if isinstance(block := A.diagonal_block, GeneralBlock):  # the first and last entries mostly settle it
        (indptr, indices, values), rows = block.rows, np.flatnonzero(np.diff(block.rows.indptr))
        firsts, lasts = indptr[rows], indptr[rows + 1] - 1
        below = (indices[firsts] < rows) & (values[firsts] != 0)
        above = (indices[lasts] > rows) & (values[lasts] != 0)
    if A.rows.mpi.any(isinstance(block, GeneralBlock) and below.any() and above.any()):
        return None
    i, j, values = A.global_entries()
    offsets = (j - i)[values != 0]
    lower, upper = A.rows.mpi.sums(float((offsets < 0).any()), float((offsets > 0).any()))
    return None if bool(lower) == bool(upper) else "below" if lower else "above"


def seems_hermitian(A: ParOperator) -> bool:
    """Whether u·Av = Au·v for three random vectors, scaled by the diagonal if that is known. Collective."""
    scale = 1 / np.sqrt(abs(A.diagonal)) if A.diagonal is not None and A.has_full_diagonal() else 1.0
    probes = [(scale * random_vector(A.rows, seed)).astype(A.dtype) for seed in range(3)]
    images, dot, norm = [np.empty_like(probe) for probe in probes], A.rows.dot, A.rows.norm
    for probe, image in zip(probes, images, strict=True):
        A.multiply(probe, image)
    pairs = combinations(zip(probes, images, strict=True), 2)
    return all(abs(dot(u, Av) - dot(Au, v)) <= _ASYMMETRY * norm(u * Av) for (u, Au), (v, Av) in pairs)


def advice_on_halo(A: ParOperator) -> list[str]:
    """A note, if the numbering makes the halos far larger than a partition would. Collective."""
    if not isinstance(A, ParMatrix) or A.rows != A.columns or A.rows.size < _MANY_ROWS * A.rows.mpi.size:
        return []
    share = A.rows.mpi.total(len(A.halo.ghosts)) / A.rows.size
    if share <= _LARGE_HALO:
        return []
    return [f'the halos hold {share:.0%} as many entries as x: try partition="metis"']


def empty_rows(A: ParMatrix) -> Vector | None:
    """Marks the unknowns whose row and column are both zero. None, if there are none. Collective."""
    if A.diagonal is None or A.has_full_diagonal():
        return None
    is_empty = A.row_sizes() == 0
    if A.asymmetry is not None:
        A.multiply_adjoint(random_vector(A.rows).astype(A.dtype), sums := np.empty(len(is_empty), A.dtype))
        is_empty &= sums == 0
    return is_empty if A.rows.mpi.any(is_empty.any()) else None
