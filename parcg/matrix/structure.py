"""What a matrix's entries tell of the equation behind it. Each row is judged against its own diagonal."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from parcg.arrays import REAL, Vector
from parcg.matrix.blocks import GeneralBlock, SymmetricBlock
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.phases import has_complex_diagonal, row_phases
from parcg.parallel.noise import random_vector

_DIRICHLET = 1e-3  # a Dirichlet row's other entries sum to less than this share of its diagonal
_NEARLY_DOMINANT = 1.4  # the other entries of a row over its diagonal. Obtuse elements take that above one
_EXACT = 1e-6  # a row sum below this share of the diagonal is the rounding of printed digits
_SMALL = 1e-3  # and one below this comes from a mass term too slight to help an incomplete factorisation
_MASS = 0.2  # with row sums of this share of the diagonal, Jacobi leaves a condition number of about ten
_HELD = 0.01  # and with this share in every row, no region can be much slower than the others
_EXCEPTIONS = 0.05  # the share of rows that may have less
_NEGATIVE_SUMS = 0.01  # in a rescaled diffusion matrix, at least this share of the row sums are negative
_BALANCE = 4  # and neither sign is more than this many times as common as the other
_ASYMMETRY = 1e-6  # of an operator: above the noise of products by finite differences
# With this many rows on a rank, a compact part of a 3-D mesh has a halo of less than that share of them.
_MANY_ROWS, _LARGE_HALO = 20_000, 0.4


class RowSums(NamedTuple):
    """The row sums over the diagonal, for each unknown of a node, without the Dirichlet rows."""

    are_mostly_zero: bool
    """As for a differential operator, whose near null space then includes the constants."""
    mean: float
    """About the share of the nodes that lie on the boundary, or the relative size of a mass term."""


class _RowCounts(NamedTuple):
    """The number of rows with each kind of sum, relative to the diagonal."""

    negative: int
    positive: int
    mass_like: int
    massless: int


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
    return A.multiply_magnitudes(np.ones(A.rows.count)) > (1 + _DIRICHLET) * abs(A.diagonal)


def is_mostly_mass(A: ParMatrix) -> bool:
    """Whether nearly every row sums to a good share of its diagonal, as after a short step. Collective."""
    return A.once(_count_row_sums).mass_like > (1 - _EXCEPTIONS) * A.rows.size


def is_held_by_mass(A: ParMatrix) -> bool:
    """Whether no row sums to nearly zero. Collective."""
    return A.has_full_diagonal() and not A.once(_count_row_sums).massless


def _count_row_sums(A: ParMatrix) -> _RowCounts:
    assert A.diagonal is not None
    A.multiply(np.ones_like(A.diagonal), sums := np.empty_like(A.diagonal))
    sums = np.divide(sums, A.diagonal, out=sums).real
    is_positive = (sums > _SMALL) & (sums != 1)  # a Dirichlet row has the relative sum 1
    counts = (
        int(np.count_nonzero(each)) for each in (sums < -_SMALL, is_positive, sums >= _MASS, sums < _HELD)
    )
    return _RowCounts(*map(int, A.rows.mpi.sums(*counts)))


def is_rescaled_diffusion(A: ParMatrix) -> bool:
    """Whether A looks like SKS, for a diffusion matrix K and a diagonal S that varies. Collective.

    Its near null vector is then S⁻¹ times a constant, as in a normalised graph Laplacian.
    """
    return A.dtype == REAL and A.asymmetry is None and A.block_size == 1 and A.once(_is_rescaled_diffusion)


def _is_rescaled_diffusion(A: ParMatrix) -> bool:
    if not has_one_sign(A):
        return False
    negative, positive, *_ = A.once(_count_row_sums)
    is_balanced = max(negative, positive) <= _BALANCE * min(negative, positive)
    if negative < _NEGATIVE_SUMS * A.rows.size or not is_balanced:
        return False
    # Scaling to a unit diagonal cancels S. The off-diagonal entries must then be mostly negative.
    assert A.diagonal is not None
    scale = abs(A.diagonal) ** -0.5
    A.multiply(scale, sums := np.empty_like(scale))
    magnitudes, signed = scale * A.multiply_magnitudes(scale) - 1, 1 - np.copysign(scale, A.diagonal) * sums
    total, net = A.rows.mpi.sums(magnitudes.sum(), signed.sum())
    return total <= _NEARLY_DOMINANT * net


def is_like_diffusion(A: ParMatrix) -> bool:
    """Whether the mean row is nearly diagonally dominant, unlike a solid's or a plate's. Collective."""
    return A.once(_is_like_diffusion)


def _is_like_diffusion(A: ParMatrix) -> bool:
    if not A.has_full_diagonal():
        return False
    assert A.diagonal is not None
    others = A.multiply_magnitudes(np.ones(A.rows.count)) / abs(A.diagonal) - 1
    total, free = A.rows.mpi.sums(others.sum(), int(np.count_nonzero(others > _DIRICHLET)))
    return total <= _NEARLY_DOMINANT * free


def relative_row_sums(A: ParMatrix, m: int) -> RowSums:
    """For nodes of m unknowns, and a diagonal without zeros. Collective."""
    sums = np.max([_row_sums(A, m, unknown) for unknown in range(m)], axis=0)[free_rows(A)]
    null, total, count = A.rows.mpi.sums((sums <= _SMALL).sum(), sums.sum(), len(sums))
    return RowSums(2 * null > count, total / (count or 1))


def found_block_size(A: ParMatrix) -> int:
    """3 or 2 if the translations of such nodes are null vectors in most rows, and else 1. Collective."""
    return A.once(_block_size)


def _block_size(A: ParMatrix) -> int:
    def is_null(m: int, unknown: int) -> bool:
        sums = _row_sums(A, m, unknown)[(unknown - A.rows.start) % m :: m]
        # A Dirichlet row has the relative sum 1, and is not counted as free.
        null, free = A.rows.mpi.sums((sums <= _EXACT).sum(), (sums != 1).sum())
        return 2 * null > max(free, A.rows.size / (2 * m))

    return next((m for m in (3, 2) if A.rows.size % m == 0 and all(is_null(m, k) for k in range(m))), 1)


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


def has_one_sign(A: ParOperator) -> bool:
    """Whether the diagonal is all positive or all negative. Collective."""
    signs = A.diagonal_signs()
    return not signs["zero"] and not (signs["positive"] and signs["negative"])


def is_one_sided(A: ParMatrix) -> bool:
    """`has_one_sign`, or whether a complex diagonal's free rows lie in one half-plane. Collective."""
    if not has_complex_diagonal(A) or not A.has_full_diagonal():
        return has_one_sign(A)
    phases = row_phases(A)[free_rows(A)]
    total = complex(*A.rows.mpi.sums(float(phases.real.sum()), float(phases.imag.sum())))
    return not A.rows.mpi.any(((phases * total.conjugate()).real <= 0).any())


def may_be_definite(A: ParMatrix) -> bool:
    """False if the diagonal has zeros or both signs, or is too small for the other entries. Collective."""
    if not has_one_sign(A):
        return False
    assert A.diagonal is not None
    # With a unit diagonal, no entry of a definite matrix exceeds one.
    scale = 1 / np.sqrt(abs(A.diagonal))
    with np.errstate(over="ignore"):
        total, count = A.rows.mpi.sums(float((scale * A.multiply_magnitudes(scale)).sum()), A.entries)
    return total <= 2 * count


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
    is_empty = A.multiply_magnitudes(np.ones(A.columns.count)) == 0
    if A.asymmetry is not None:
        A.multiply_adjoint(random_vector(A.rows).astype(A.dtype), sums := np.empty(len(is_empty), A.dtype))
        is_empty &= sums == 0
    return is_empty if A.rows.mpi.any(is_empty.any()) else None
