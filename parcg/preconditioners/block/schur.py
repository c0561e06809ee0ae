"""The block preconditioner for two fields, like PETSc's PCFIELDSPLIT of type Schur."""

from dataclasses import dataclass

import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.algebra.submatrices import Submatrices
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.preconditioner import Composite, Preconditioner
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.block.blocks import Blocks, Rest
from parcg.preconditioners.block.complement import (
    APPROXIMATIONS,
    Complement,
    ComplementBuilder,
    augmented,
    suits_augmentation,
)
from parcg.preconditioners.block.first_block import pass_hints, set_up_first
from parcg.preconditioners.block.parts import Part, checked_part, product, set_up_part, square_matrix
from parcg.preconditioners.block.split import Split
from parcg.preconditioners.choice import PreconditionerLike
from parcg.preconditioners.function import Functions


@dataclass(frozen=True)
class Schur(PreconditionerOptions):
    """A block preconditioner for two fields, [[F, G], [B, −C]], such as a flow's velocity and pressure.

    The fields are `Matrix.fields`, or else are found from the diagonal. Under "gmres" it is the upper block
    triangle of F and the Schur complement S = C + BF⁻¹G. Under "minres" it is their block diagonal. Each
    block is taken with the sign that makes it positive.

    Parameters
    ----------
    first : str, object, callable or None
        Any preconditioner, for F. "auto" takes the lowest bid for F, which is usually multigrid.
    second : str, object, callable or None
        Any preconditioner, for the matrices that approximate S. A function is itself the approximate S⁻¹.
    approximation : str
        Of S, where D is F's diagonal.

        - "auto": one of the next four, by trying S on two vectors, or "augmented" for multipliers.
        - "diagonal": C plus the diagonal of BD⁻¹G, for viscous flow and for solids.
        - "product": C + BD⁻¹G, where F is a mass matrix, as in Darcy flow.
        - "cahouet-chabard": a weighted sum of those two inverses, for a time step or a long channel.
        - "commutator": adds the least-squares commutator of F's skew part, for convection.
        - "augmented": adds the constraints to F, for multipliers on an interface or a boundary.

    Raises
    ------
    InputError
        If an option is unknown. At set-up, if there are not two fields, or F has a zero on its diagonal.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.stokes2d(16)
    >>> b = A @ np.arange(A.rows.start, A.rows.stop)
    >>> M = parcg.preconditioners.Schur(first="amg", approximation="diagonal")
    >>> parcg.solve(A, b, method="gmres", preconditioner=M).iterations < 40
    True
    """

    first: PreconditionerLike = "auto"
    second: PreconditionerLike = "auto"
    approximation: str = "auto"
    name = "schur"
    splits_fields = True
    why_gmres = "a block triangle needs half the iterations of a block diagonal"
    restart = 100  # a block triangle leaves outlying eigenvalues, which a restart would forget

    def __post_init__(self) -> None:
        for part in ("first", "second"):
            object.__setattr__(self, part, checked_part(getattr(self, part)))
        if not isinstance(self.approximation, str) or self.approximation not in APPROXIMATIONS:
            raise InputError(
                f"approximation is {self.approximation!r}, and must be one of {', '.join(APPROXIMATIONS)}"
            )

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        is_triangle = not problem.is_hermitian
        return BlockPreconditioner(self, self._entries_of(A), is_triangle, None)


class BlockPreconditioner(Composite):
    """The upper block triangle, or the definite block diagonal."""

    first: Part

    def __init__(
        self, options: Schur, P: ParMatrix, is_triangle: bool, earlier: "BlockPreconditioner | None"
    ) -> None:
        """Collective."""
        self._options, self._is_triangle, self._rows = options, is_triangle, P.rows
        A = P if P.preconditions is None else P.preconditions.with_empty_rows_filled()
        of_A = Submatrices(A)
        has_fields = A.rows.mpi.any(A.fields is not None)
        keeps_first, keeps_second = (
            isinstance(part, Functions) or (has_fields and part != "auto")
            for part in (options.first, options.second)
        )
        split = Split.of(of_A, (keeps_first, keeps_second), earlier.blocks.split if earlier else None)
        self.blocks: Blocks = Blocks(of_A, None if P is A else P, split, earlier.blocks if earlier else None)
        self._rest = Rest(of_A, self.blocks)
        del of_A
        self._set_up_parts(A, earlier)
        self.blocks.drop_rows()
        if not is_triangle:
            self._rest.divisors = abs(self._rest.divisors)

        super().__init__(self.first.M, *(part.M for part in self.complement.parts.values()))
        self.dtype = A.dtype
        self.from_matrix = False
        self.is_of_singular = False  # the parts' null vectors are not A's
        self.notes = (*self._description(), *self.notes)

    def _set_up_parts(self, A: ParMatrix, earlier: "BlockPreconditioner | None") -> None:
        options, blocks = self._options, self.blocks
        split, approximation = blocks.split, options.approximation
        kind = ProblemKind.GENERAL if self._is_triangle else ProblemKind.DEFINITE
        complement = None
        is_own_choice = approximation == "auto" and options.second == "auto"
        if approximation == "augmented" or (
            is_own_choice and not isinstance(options.first, Functions) and suits_augmentation(blocks)
        ):
            blocks.F, complement = augmented(blocks)
        first_before = earlier.first if earlier else None
        F = square_matrix(blocks.F, split.first.layout, first_before)
        blocks.F = sp.csr_array((0, 0))  # lowers the peak of memory
        pass_hints(A, F, split.first, split.node_size, options.first)
        self.first, self.has_failed_trial = set_up_first(options.first, F, kind, first_before)
        if complement is None and isinstance(options.second, Functions):
            own = set_up_part(options.second, square_matrix(blocks.C, split.second.layout, None), kind, None)
            complement = Complement("a function", own.solve, {"function": own})
        if complement is None:
            before = {} if earlier is None else earlier.complement.parts
            complement = ComplementBuilder(blocks, self.first, options.second, before).build(approximation)
        self.complement: Complement = complement

    def _description(self) -> list[str]:
        split, options = self.blocks.split, self.first.options
        first = "a function" if isinstance(options, Functions) else options or "none"
        notes = [
            f"the first block has {split.first.layout.size:,} rows and {first}; "
            f"the Schur complement has {split.second.layout.size:,} rows, and is approximated by "
            f"{self.complement.name}"
        ]
        if self.blocks.ignores_pmat:
            notes.append("the Pmat is not used, as its first block is unlike the matrix's")
        return notes

    def apply(self, r: Vector, z: Vector) -> None:
        blocks, split = self.blocks, self.blocks.split
        r = self._rest.solve(r, z)
        r1, r2 = split.first.take(r), split.second.take(r)
        if self._is_triangle:
            p = self.complement.solve(blocks.second_signs * r2, False)
            r1 *= blocks.first_signs
            r1 -= product(blocks.G, self.complement.coupling * p)
        else:
            p = self.complement.solve(r2, False)
        split.first.put(self.first.solve(r1), z)
        split.second.put(p, z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        blocks, split = self.blocks, self.blocks.split
        u, r2 = self.first.solve(split.first.take(r), adjoint=True), split.second.take(r)
        if self._is_triangle:
            r2 -= self.complement.coupling * product(blocks.G, u, adjoint=True)
            p = blocks.second_signs * self.complement.solve(r2, True)
            u *= blocks.first_signs
        else:
            p = self.complement.solve(r2, True)
        split.first.put(u, z)
        split.second.put(p, z)
        self._rest.finish_adjoint(r, z)

    def update(self, A: ParOperator) -> Preconditioner | None:
        if not isinstance(A, ParMatrix) or A.rows != self._rows:
            return None
        return BlockPreconditioner(self._options, A, self._is_triangle, self)
