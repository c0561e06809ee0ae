"""What the candidates know of a problem when they bid. Each thing is found at first need. All collective."""

import math
from functools import cached_property
from typing import NamedTuple

from parcg.arrays import Vector
from parcg.matrix.cells import cells_of, pressure_of
from parcg.matrix.convection import is_convective
from parcg.matrix.facts import Facts, facts_of
from parcg.matrix.fields import constrained_fields, known_fields
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.saddle_point import second_field
from parcg.preconditioners.choice import filled

_SMALL_SADDLE_POINT = 500  # rows, up to which a block preconditioner's set-up takes too long
_MASS_TERM = 0.1  # mean row sums up to this share of the diagonal may come from a time step
_SOME_ROWS = 0.1  # if a guess cannot be corrected, so many rows that sum to zero call for multigrid
_CAUTION = 16.0  # multiplies the depth, if a guess that proves too low cannot be corrected


class Work(NamedTuple):
    """Counted and never timed, so that a solve can be repeated exactly.

    The unit is what an iteration of CG with IC takes for each entry on a rank, about a nanosecond.
    """

    per_entry: float
    fixed: float = 0.0
    per_pair: float = 0.0
    """For each pair of entries in a row, as an elimination takes."""


class Situation:
    """A is the system, and P the matrix to build from, which is usually A itself.

    `method_kind` is the method's. With `is_standalone`, the method says little about P, whose own entries
    then give its `kind`, and the first guess is a cautious one. `outer_work` is what an iteration costs for
    each entry besides, if P is only a part of the system.
    """

    def __init__(
        self,
        A: ParOperator,
        P: ParOperator,
        method_kind: ProblemKind,
        *,
        is_standalone: bool = False,
        may_change_method: bool = False,
        outer_work: float = 0.0,
    ) -> None:
        self.outer_work = Work(outer_work)
        self.A, self.P, self.is_separate = A, filled(P, method_kind), P is not A
        self.method_kind, self.is_standalone = method_kind, is_standalone
        self.may_change_method = may_change_method
        self.kind = method_kind
        self.facts, self.entries = Facts(), P.rows.size
        if isinstance(self.P, ParMatrix) and method_kind is not ProblemKind.LEAST_SQUARES:
            self.facts, self.entries = facts_of(self.P), P.summary.entries
            if is_standalone:
                symmetric = ProblemKind.DEFINITE if self.facts.may_be_definite else ProblemKind.INDEFINITE
                self.kind = symmetric if P.asymmetry is None else ProblemKind.GENERAL

    @property
    def row_length(self) -> float:
        return self.entries / (self.P.rows.size or 1)

    def cost(self, work: Work) -> float:
        per_rank = max(self.entries, 1) / self.P.rows.mpi.size
        per_entry = work.per_entry + work.per_pair * self.row_length
        return per_entry * per_rank + (0.0 if self.is_standalone else work.fixed)

    @cached_property
    def is_convective(self) -> bool:
        return isinstance(self.P, ParMatrix) and is_convective(self.P)

    @property
    def _system(self) -> ParOperator:
        return self.A if isinstance(self.A, ParMatrix) and isinstance(self.P, ParMatrix) else self.P

    @cached_property
    def second_field(self) -> Vector | None:
        """A mask of its rows, if a block preconditioner could split the system and the method use one."""
        if self.method_kind not in (ProblemKind.INDEFINITE, ProblemKind.GENERAL):
            return None
        return second_field(self._system) if self._system.rows.size > _SMALL_SADDLE_POINT else None

    @cached_property
    def is_saddle_point(self) -> bool:
        """With a diagonal of one sign and a convective first field, it is rather a system of transport."""
        A = self._system
        if self.second_field is None or not isinstance(A, ParMatrix):
            return False
        return not (A.has_one_sign() and is_convective(A, among=~self.second_field))

    @cached_property
    def has_fields(self) -> bool:
        """Whether P has several fields. A part of a block preconditioner is not split again."""
        return isinstance(self.P, ParMatrix) and not self.outer_work.per_entry and known_fields(self.P)[1] > 1

    @cached_property
    def has_unconstrained_field(self) -> bool:
        """Whether P has constraints and a field that they leave alone, such as a flow's temperature."""
        if not self.has_fields or self.P.has_full_diagonal():
            return False
        return not constrained_fields(self.P, *known_fields(self.P)).all()

    @cached_property
    def has_cells(self) -> bool:
        return self.has_fields and cells_of(self.P) is not None

    @cached_property
    def has_loose_fields(self) -> bool:
        """Whether P's fields may be solved in turn. Cells or a fast flow couple them too tightly."""
        if self.kind is not ProblemKind.GENERAL or not self.has_fields or self.has_cells:
            return False
        fields, count = known_fields(self.P)
        assert isinstance(self.P, ParMatrix)
        return not any(is_convective(self.P, among=fields == k) for k in range(count))

    @cached_property
    def has_pressure(self) -> bool:
        """Whether P has cells with a pressure among their unknowns, as a reservoir's Jacobian has."""
        return self.kind is ProblemKind.GENERAL and self.has_cells and pressure_of(self.P)[1]

    @property
    def constants_are_null(self) -> bool:
        return self.facts.null_share > (_SOME_ROWS if self.is_standalone else 0.5)

    @property
    def has_small_row_sums(self) -> bool:
        """As a differential operator has, perhaps with a mass term."""
        return self.constants_are_null or self.facts.mean_row_sum <= _MASS_TERM

    @cached_property
    def depth(self) -> float:
        """A guess at the layers of mesh that an iteration must cross, which is about √κ."""
        facts, rows = self.facts, self.P.rows.size
        if self.constants_are_null:
            # With little or no boundary, the size decides. Long rows are commonest in three dimensions.
            most = math.sqrt(rows) if facts.is_like_diffusion else 2 * rows ** (1 / 3)
            depth = 1 / max(facts.mean_row_sum, 1 / most)
            return _CAUTION * depth if self.is_standalone else depth
        if self.has_small_row_sums or facts.is_mostly_mass:
            return 2.5 / math.sqrt(facts.mean_row_sum)
        return rows ** (1 / 3) / 2
