"""What two products and one reduction tell of a square matrix. Each row is judged by its own diagonal."""

from typing import NamedTuple

import numpy as np

from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.phases import has_complex_diagonal

DIRICHLET = 1e-3
"""A Dirichlet row's other entries sum to less than this share of its diagonal. The other rows are free."""
NEARLY_DOMINANT = 1.4
"""The other entries of a row over its diagonal. Obtuse elements take that above one."""
_SMALL = 1e-3  # a row sum below this comes from a mass term too slight to help an incomplete factorisation
_MASS = 0.2  # with row sums of this share of the diagonal, Jacobi leaves a condition number of about ten
_HELD = 0.01  # and with this share in every row, no region can be much slower than the others
_EXCEPTIONS = 0.05  # the share of rows that may have less


class Facts(NamedTuple):
    """The defaults are for a matrix with a zero on its diagonal."""

    may_be_definite: bool = False
    """False if the diagonal has zeros or both signs, or is too small for the other entries."""
    is_like_diffusion: bool = False
    """Whether the mean row is nearly diagonally dominant, unlike a solid's or a plate's."""
    null_share: float = 0.0
    """The share of the free rows that sum to zero, as a differential operator's do."""
    mean_row_sum: float = 1.0
    """In the free rows: about the share of the nodes on the boundary, or the relative size of a mass term."""
    is_mostly_mass: bool = False
    """Whether nearly every row sums to a good share of its diagonal, as after a short time step."""
    is_held_by_mass: bool = False
    """Whether no row sums to nearly zero."""
    negative_sums: int = 0
    positive_sums: int = 0
    """How many free rows sum to clearly less than zero, and to clearly more."""


def facts_of(A: ParMatrix) -> Facts:
    """Collective, the first time."""
    return A.once(_gather)


def _gather(A: ParMatrix) -> Facts:
    if A.diagonal is None or not A.has_full_diagonal():
        return Facts()
    sizes = abs(A.diagonal)
    A.multiply(np.ones_like(A.diagonal), ratios := np.empty_like(A.diagonal))
    with np.errstate(all="ignore"):
        ratios /= A.diagonal
        if A.asymmetry is None:  # scaled to a unit diagonal, no entry of a definite matrix exceeds one
            scale = 1 / np.sqrt(sizes)
            others = scale * A.multiply_magnitudes(scale) - 1
        else:
            others = A.row_sizes() / sizes - 1
        sums, is_free = ratios.real, others > DIRICHLET
        free_sums = abs(sums if has_complex_diagonal(A) else ratios)[is_free]  # of K + iωM, judge K alone
        tests = sums < -_SMALL, (sums > _SMALL) & is_free, sums >= _MASS, sums < _HELD, free_sums <= _SMALL
        local = len(free_sums), others.sum(), free_sums.sum(), *map(np.count_nonzero, tests)
    totals = A.rows.mpi.sum_array(np.array(local, float)).tolist()
    free, coupling, total, negative, positive, mass_like, massless, null = totals
    return Facts(
        may_be_definite=A.has_one_sign() and coupling + A.rows.size <= 2 * A.summary.entries,
        is_like_diffusion=coupling <= NEARLY_DOMINANT * free,
        null_share=null / (free or 1),
        mean_row_sum=total / free if free else 1.0,
        is_mostly_mass=mass_like > (1 - _EXCEPTIONS) * A.rows.size,
        is_held_by_mass=not massless,
        negative_sums=int(negative),
        positive_sums=int(positive),
    )
