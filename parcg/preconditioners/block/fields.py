"""The block triangle over any number of fields, like PETSc's multiplicative PCFIELDSPLIT."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.algebra.submatrices import Submatrices, Subset
from parcg.matrix.fields import constrained_fields
from parcg.matrix.found_fields import fields_of
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.saddle_point import fixed_rows
from parcg.methods.preconditioner import Preconditioner
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.block.corrections import Correction, Corrections
from parcg.preconditioners.block.first_block import pass_hints
from parcg.preconditioners.block.nodes import find_nodes
from parcg.preconditioners.block.parts import checked_part, set_up_part, signs_of, square_matrix
from parcg.preconditioners.choice import PreconditionerLike, name_of
from parcg.preconditioners.function import Functions


@dataclass(frozen=True)
class Fields(PreconditionerOptions):
    """A block triangle with one preconditioner for each field, such as displacement, pressure and heat.

    The fields are `Matrix.fields`, in the order of their numbers, or else the unknowns of a node, or else
    the large parts of the matrix that only weak entries, or entries in unlike units, join. Under "gmres",
    each is solved with the earlier ones' terms on its right-hand side. Under "cg" and "minres" it is the
    block diagonal. Each block is taken with the sign that makes its diagonal positive.

    Parameters
    ----------
    parts : str, object, callable, None, or a list of them
        Any preconditioner for each field, or one for all. "auto" takes the lowest bid for the field's block.
        Without a list, a field with zeros on its diagonal shares a block with those that it constrains, and
        "auto" gives that block "schur".

    Raises
    ------
    InputError
        If a part is unknown. At set-up, if there are not two fields, or not as many as the list has parts.

    Examples
    --------
    >>> import numpy as np, parcg, scipy.sparse as sp
    >>> K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
    >>> A = parcg.Matrix.from_global(sp.bmat([[K, None], [sp.eye_array(50), 3 * K]]))
    >>> A.fields = np.arange(A.rows.start, A.rows.stop) // 50
    >>> M = parcg.preconditioners.Fields(["direct", "direct"])
    >>> parcg.solve(A, np.ones(A.rows.count), preconditioner=M).iterations
    1
    """

    parts: PreconditionerLike | Sequence[PreconditionerLike] = "auto"
    name = "fields"
    splits_fields = True

    def __post_init__(self) -> None:
        given = self.parts
        is_list = isinstance(given, list | tuple) and not isinstance(given, Functions)
        parts = [checked_part(each) for each in given] if is_list else checked_part(given)  # type: ignore[union-attr]
        object.__setattr__(self, "parts", parts)

    def __str__(self) -> str:
        if not isinstance(self.parts, list):
            return super().__str__()
        return f"{self.name}(parts=[{', '.join(map(name_of, self.parts))}])"

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        is_triangle = not problem.is_hermitian
        return _Triangle(self, self._entries_of(A), is_triangle, [])


class _Triangle(Corrections):
    def __init__(self, options: Fields, A: ParMatrix, is_triangle: bool, earlier: list[Correction]) -> None:
        """Collective."""
        assert A.diagonal is not None
        self._options = options
        of_A, signs, fixed = Submatrices(A), signs_of(A.diagonal), fixed_rows(A)
        kind = ProblemKind.GENERAL if is_triangle else ProblemKind.DEFINITE
        blocks, corrections = _blocks(A, options.parts), []
        for k, (mask, given) in enumerate(blocks):
            size = 1
            if not isinstance(given, Functions):  # a function expects its own rows, so none may change ranks
                size = find_nodes(of_A, mask & ~fixed, mask & fixed, must_keep_fixed=True).size
            rows = Subset(mask, A.rows, size)
            before = earlier[k].part if len(earlier) == len(blocks) else None
            F = square_matrix(of_A.rows(rows, rows, signs), rows.layout, before)
            pass_hints(A, F, rows, size, given)
            corrections.append(Correction(rows, set_up_part(given, F, kind, before), rows.take(signs)))
        super().__init__(of_A, corrections, is_triangle)
        names = (f"{rows.layout.size:,} rows with {name_of(part.options)}" for rows, part, _ in corrections)
        self.notes = (f"the blocks are {', '.join(names)}", *self.notes)

    def update(self, A: ParOperator) -> Preconditioner | None:
        if not isinstance(A, ParMatrix):
            return None
        return _Triangle(self._options, A, self._is_triangle, self.corrections)


def _blocks(A: ParMatrix, parts: Any) -> list[tuple[Vector, Any]]:
    """A mask of each block's rows, and its preconditioner. Collective."""
    fields, count = fields_of(A)
    if count < 2:
        raise InputError(
            'the preconditioner "fields" needs two fields or more: give each row\'s field in Matrix.fields '
            "(--fields in the command)"
        )
    if not isinstance(parts, list):
        numbers, is_joined = np.arange(count), constrained_fields(A, fields, count)
        numbers[is_joined] = is_joined.argmax()
        return [(numbers[fields] == k, parts) for k in np.unique(numbers)]
    if len(parts) != count:
        raise InputError(f"the matrix has {count} fields, and Fields was given {len(parts)} parts")
    return [(fields == k, part) for k, part in enumerate(parts)]
