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
_SKEW = 0.1  # of C. Given fields with a diagonal of one sign are a saddle point if BF⁻¹G adds more to it


def second_field(A: ParOperator) -> Vector | None:
    """A mask of the second field's rows, or None if A is no saddle point. Given fields are kept whole."""
    if not isinstance(A, ParMatrix) or A.rows != A.columns:
        return None
    fields, found = given_fields(A), constraint_rows(A)
    count = 0 if fields is None else A.rows.mpi.max(int(fields.max(initial=0))) + 1
    if fields is None or count == 1:
        return found
    if found is None:
        last = fields == count - 1
        if A.asymmetry is None or not A.has_full_diagonal() or not _coupling_share(A, last) > _SKEW:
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
    return is_fixed & (~is_zero | (A.row_sizes() == 0))


def field_units(A: ParMatrix) -> Vector | None:
    """1 in the first field, and in the second the size at which its terms match. None for a single field."""
    second = constraint_rows(A) if A.rows == A.columns else None
    if second is None:
        return None
    of_first, of_second = (A.multiply_magnitudes(mask.astype(float)) for mask in (~second, second))
    has_both = (of_first > 0) & (of_second > 0)
    logarithms, is_second = np.log(of_first[has_both]) - np.log(of_second[has_both]), second[has_both]
    sums = [each for rows in (~is_second, is_second) for each in (logarithms[rows].sum(), rows.sum())]
    in_first, first_rows, in_second, second_rows = A.rows.mpi.sums(*sums)
    unit = in_first / (first_rows or 1)
    if second_rows:  # if C outweighs the coupling, the unit is about √(F/C)
        unit = min(unit, (unit + in_second / second_rows) / 2)
    return np.where(second, np.exp(unit), 1.0)


def constraint_rows(A: ParMatrix) -> Vector | None:
    """The second field, from the entries alone."""
    with np.errstate(all="ignore"):
        return A.once(_search)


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
    if not found and not _coupling_share(A, opposite) > 0:  # a definite matrix with some rows negated
        return None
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


def _coupling_share(A: ParMatrix, second: Vector) -> float:
    """About −BF⁻¹G over C. It is positive in a saddle point, and negative in a definite matrix."""
    assert A.diagonal is not None
    p = (_scale(A) * random_vector(A.rows) * second).astype(A.dtype)
    A.multiply(p, Ap := np.empty_like(p))
    A.multiply(Ap / np.where(second | (A.diagonal == 0), np.inf, A.diagonal), BFGp := np.empty_like(p))
    added, own = A.rows.real_dots((p, BFGp), (p, Ap))
    return -added / own if own else 0.0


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
