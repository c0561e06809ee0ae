"""Which rows of a matrix go into which block."""

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.algebra.submatrices import Submatrices, Subset
from parcg.matrix.fields import given_fields
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.saddle_point import fixed_rows, second_field
from parcg.preconditioners.block.nodes import find_nodes


def two_fields(A: ParMatrix) -> Vector:
    """A mask of the second field: a saddle point's, or else the last that is given. Collective."""
    second = second_field(A)
    if second is not None:
        return second
    fields = given_fields(A)
    last = 0 if fields is None else A.rows.mpi.max(int(fields.max(initial=0)))
    if fields is None or not last:
        raise InputError(
            'the preconditioner "schur" needs two fields, and the diagonal does not show a saddle point: '
            "give each row's field in Matrix.fields (--fields in the command)"
        )
    return fields == last


class Split:
    """The rows of the `first` and the `second` block, and the `rest`, which are divided by a number each.

    The rest are the rows that only fix a value, and multipliers that constrain only the second field, such as
    one for the mean pressure. A block whose preconditioner expects the whole field keeps them.
    """

    def __init__(
        self, blocks: Submatrices, second: Vector, fixed: Vector, keeps_first: bool, keeps_second: bool
    ) -> None:
        """Collective."""
        A = blocks.A
        assert A.diagonal is not None
        self._masks = second, fixed
        nodes = find_nodes(blocks, ~second & ~fixed, ~second & fixed, keeps_first)
        is_split = keeps_first and A.rows.mpi.any(np.count_nonzero(nodes.rows) % nodes.size)
        self.node_size = 1 if is_split else nodes.size
        self.first = Subset(nodes.rows, A.rows, self.node_size)
        is_inner = (A.diagonal == 0) & (A.multiply_magnitudes(nodes.rows.astype(float)) == 0)
        self.second = Subset(second if keeps_second else second & ~fixed & ~is_inner, A.rows)
        self.rest = Subset(~self.first.mask & ~self.second.mask, A.rows)

    @classmethod
    def of(cls, blocks: Submatrices, keeps: tuple[bool, bool], earlier: "Split | None") -> "Split":
        """`earlier`, if it still fits, and else a new one. Collective."""
        A = blocks.A
        masks = two_fields(A), fixed_rows(A)
        if earlier is None or A.rows.mpi.any(not all(map(np.array_equal, masks, earlier._masks))):  # noqa: SLF001
            return cls(blocks, *masks, *keeps)
        return earlier
