"""Recognise a saddle point [[F, G], [B, C]], and find the rows of its second field: pressures or multipliers.

No test here depends on the order of the rows, or on the units of either field. All are collective.
"""

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.fields import given_fields
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.noise import random_vector

# Bounds on a row's other entries, summed, once the matrix is scaled to a unit diagonal.
_FIXED = 1e-6  # below it, the row only fixes a value
_OUTWEIGHED = 30.0  # above it, the row's diagonal or a neighbour's may be tiny
_TINY = 10.0  # times that bound: the geometric mean over rows that do have a tiny diagonal is above it
_SKEW = 0.1  # of C. If BF⁻¹G adds more than this to it, the coupling is that of a saddle point


def second_field(A: ParOperator) -> Vector | None:
    """A mask of the second field's rows, or None if A is no saddle point. Given fields are kept whole."""
    if not isinstance(A, ParMatrix) or A.rows != A.columns:
        return None
    fields, found = given_fields(A), _constraints(A)
    count = 0 if fields is None else A.rows.mpi.max(int(fields.max(initial=0))) + 1
    if fields is None or count == 1:
        return found
    if found is None:
        last = fields == count - 1
        if A.asymmetry is None or not A.has_full_diagonal() or not _is_skew(A, last):
            return None
        return last if count > 2 or 2 * _count(A, last) <= A.rows.size else ~last
    is_free = ~fixed_rows(A)
    counts = [np.bincount(fields[rows], minlength=count) for rows in (found, is_free)]
    constraints, free = A.rows.mpi.sum_array(np.array(counts))
    is_second = 2 * constraints > free
    return is_second[fields] if is_second.any() and not is_second.all() else found


def fixed_rows(A: ParMatrix) -> Vector:
    """A mask of the rows that only fix a value: a unit row, a penalty, or an unused unknown."""
    assert A.diagonal is not None
    is_zero = A.diagonal == 0
    is_fixed = _scaled_row_sums(A) < _FIXED
    if A.has_full_diagonal():
        return is_fixed
    is_fixed &= A.multiply_magnitudes(is_zero.astype(float)) == 0
    return is_fixed & (~is_zero | (A.multiply_magnitudes(np.ones(len(is_zero))) == 0))


def field_units(A: ParMatrix) -> Vector:
    """For each unknown 1, or in a second field the size at which its terms match the first field's."""
    second = _constraints(A) if A.rows == A.columns else None
    if second is None:
        return np.ones(A.columns.count)
    of_first, of_second = (A.multiply_magnitudes(mask.astype(float)) for mask in (~second, second))
    both = ~second & (of_first > 0) & (of_second > 0)
    total, count = A.rows.mpi.sums((np.log(of_first[both]) - np.log(of_second[both])).sum(), both.sum())
    return np.where(second, np.exp(total / (count or 1)), 1.0)


def _constraints(A: ParMatrix) -> Vector | None:
    """The second field, from the entries alone."""
    if A.constraints is None:
        with np.errstate(all="ignore"):
            A.constraints = (_search(A),)
    return A.constraints[0]


def _search(A: ParMatrix) -> Vector | None:
    assert A.diagonal is not None
    mpi, real = A.rows.mpi, A.diagonal.real
    sums = _scaled_row_sums(A)
    is_zero, is_coupled = A.diagonal == 0, sums >= _FIXED
    zeros, positive, negative, outweighed = mpi.sums(
        is_zero.sum(),
        (is_coupled & (real > 0)).sum(),
        (is_coupled & (real < 0)).sum(),
        (sums > _OUTWEIGHED).sum(),
    )
    if not (zeros or outweighed or (positive and negative)):
        return None
    is_free = ~fixed_rows(A)
    second = is_zero & is_free
    if outweighed:
        second |= _tiny_diagonal(A, sums, may_swap=not zeros)
    rest = is_free & ~second
    positive, negative, found = mpi.sums((rest & (real > 0)).sum(), (rest & (real < 0)).sum(), second.sum())
    opposite = rest & (real < 0 if negative <= positive else real > 0)
    if min(positive, negative) < found:  # a few that are coupled to constraints are strays of the first field
        opposite &= A.multiply_magnitudes(second.astype(float)) == 0
    second |= opposite
    return second if 0 < 2 * _count(A, second) <= A.rows.size else None


def _tiny_diagonal(A: ParMatrix, sums: Vector, may_swap: bool) -> Vector:
    """The rows whose diagonal is a regularisation or a rounding error.

    Once scaled, an entry between the fields is then huge. Of its two rows, the one with the smaller diagonal
    is taken, unless that gives the larger field, as it does in some units.
    """
    assert A.diagonal is not None
    scale = _scale(A)
    logarithms = np.log(np.where(scale > 0, scale, 1.0))
    is_outweighed = sums > _OUTWEIGHED
    of_neighbours = (scale * A.multiply_magnitudes(scale * logarithms) - logarithms) / sums
    smaller = is_outweighed & (logarithms > of_neighbours + 1e-6)
    larger = is_outweighed & (logarithms < of_neighbours - 1e-6)
    tiny = larger if may_swap and _count(A, smaller) > _count(A, larger) else smaller
    # Strong convection outweighs the diagonal too, but then it does so among the other rows as well.
    inside = scale * A.multiply_magnitudes(scale * ~tiny) - 1
    others = is_outweighed & ~tiny
    count, total, still, all_others = A.rows.mpi.sums(
        tiny.sum(), np.log(sums[tiny]).sum(), (inside[others] > _OUTWEIGHED).sum(), others.sum()
    )
    return tiny & (total > count * np.log(_TINY * _OUTWEIGHED) and 100 * still <= all_others)


def _is_skew(A: ParMatrix, second: Vector) -> bool:
    """Whether −BF⁻¹G adds to C, as in a stabilised flow whose continuity equation has the other sign."""
    assert A.diagonal is not None
    p = (_scale(A) * random_vector(A.rows) * second).astype(A.dtype)
    A.multiply(p, Ap := np.empty_like(p))
    A.multiply(Ap / A.diagonal * ~second, BFGp := np.empty_like(p))
    added, own = A.rows.real_dots((p, BFGp), (p, Ap))
    return -added * np.sign(own) > _SKEW * abs(own)


def _scale(A: ParMatrix) -> Vector:
    """What gives A a unit diagonal, and zero where it has none."""
    assert A.diagonal is not None
    return 1 / np.sqrt(np.where(A.diagonal == 0, np.inf, abs(A.diagonal)))


def _scaled_row_sums(A: ParMatrix) -> Vector:
    scale = _scale(A)
    with np.errstate(over="ignore"):
        return scale * A.multiply_magnitudes(scale) - 1


def _count(A: ParMatrix, mask: Vector) -> int:
    return A.rows.mpi.total(int(np.count_nonzero(mask)))
