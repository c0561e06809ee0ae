"""The AMG preconditioner's options, and the parts that they can name."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from parcg.errors import InputError, real_number, whole_number
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.matrix import Matrix
from parcg.matrix.structure import found_block_size
from parcg.preconditioners.amg.chebyshev import ChebyshevSmoother
from parcg.preconditioners.amg.factorised import Factorised
from parcg.preconditioners.amg.finest import Finest
from parcg.preconditioners.amg.gauss_seidel import GaussSeidel
from parcg.preconditioners.amg.given import GivenProlongator
from parcg.preconditioners.amg.hierarchy import Cycle, Hierarchy, Parts
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.modes import near_nullspace_of
from parcg.preconditioners.amg.parts import Coarsening, Smoother
from parcg.preconditioners.amg.realigned import Realigned, whole_nodes
from parcg.preconditioners.amg.smoothed_aggregation import SmoothedAggregation
from parcg.preconditioners.amg.unsymmetric import GeneralGaussSeidel, Lifted, without_held_columns
from parcg.preconditioners.amg.v_cycle import v_cycle
from parcg.preconditioners.base import Preconditioner, PreconditionerOptions


def _gauss_seidel(level: Level) -> Smoother:
    return GaussSeidel(level) if level.is_hermitian else GeneralGaussSeidel(level)


PARTS: dict[str, dict[str, Any]] = {
    "coarsening": {"smoothed-aggregation": SmoothedAggregation},
    "smoother": {"gauss-seidel": _gauss_seidel, "chebyshev": ChebyshevSmoother},
    "cycle": {"v": v_cycle},
}


@dataclass(frozen=True)
class AMG(PreconditionerOptions):
    """One cycle of algebraic multigrid, for a definite or semidefinite matrix, or a mildly unsymmetric one.

    Parameters
    ----------
    near_nullspace : array_like, optional
        This rank's entries of the vectors that A maps to nearly zero, as a list or as an array's columns. For
        elasticity, `rigid_body_modes`. The default is the matrix's own, and else a constant for each unknown
        of a node.
    block_size : int, optional
        The unknowns per node. The default is the matrix's, or if that is 1, what its entries show.
    strength : float
        A connection is strong if it weighs at least this share of its nodes' heaviest.
    coarsening : str, Matrix or Coarsening
        "smoothed-aggregation". A `Matrix` is the prolongator to the finest level, with A's rows; smoothed
        aggregation goes on below it, from that matrix's own `near_nullspace`.
    smoother : str or callable
        "gauss-seidel" or "chebyshev", or a function from a level to a `Smoother`.
    cycle : str or callable
        "v", or a function like `v_cycle`.
    coarsest : int
        Coarsening stops at a level of at most so many rows, which `Direct` then solves. In any case it
        stops at 300.

    Raises
    ------
    InputError
        If an option is out of range, or names no part.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.elasticity3d(6)
    >>> amg = parcg.preconditioners.AMG(A.near_nullspace, block_size=3)
    >>> parcg.solve(A, np.ones(A.rows.count), preconditioner=amg).iterations < 20
    True
    """

    near_nullspace: ArrayLike | None = field(default=None, compare=False)
    block_size: int | None = None
    strength: float = 0.1
    coarsening: str | Matrix | Coarsening = "smoothed-aggregation"
    smoother: str | Callable[[Level], Smoother] = "gauss-seidel"
    cycle: str | Cycle = "v"
    coarsest: int = 0
    name = "amg"
    is_positive, has_adjoint = True, False

    def __post_init__(self) -> None:
        if self.block_size is not None:
            object.__setattr__(self, "block_size", whole_number(self.block_size, "block_size", 1))
        object.__setattr__(self, "coarsest", whole_number(self.coarsest, "coarsest"))
        if real_number(self.strength, "strength") > 1:
            raise InputError(f"strength must be at most 1, not {self.strength}")
        self.parts()

    def parts(self) -> Parts:
        """Internal. What the options name."""
        chosen = {}
        for kind, known in PARTS.items():
            given = getattr(self, kind)
            is_object = isinstance(given, Matrix | Coarsening) if kind == "coarsening" else callable(given)
            if not is_object and str(given) not in known:
                raise InputError(f"the {kind} {given!r} is unknown: choose from {', '.join(known)}")
            chosen[kind] = given if is_object else known[given]
        if isinstance(self.coarsening, Matrix):
            chosen["coarsening"] = GivenProlongator(
                self.coarsening.operator, SmoothedAggregation(self.strength)
            )
        elif isinstance(self.coarsening, str):
            chosen["coarsening"] = chosen["coarsening"](self.strength)
        return Parts(coarse_solver=Factorised, coarsest=self.coarsest, **chosen)

    def set_up(self, A: ParOperator, problem: ProblemKind, previous: Preconditioner | None) -> Preconditioner:
        """Internal. Set M⁻¹ up for A. Collective."""
        matrix, count, mpi = self._entries_of(A), len(self._diagonal(A)), A.rows.mpi
        m, is_given = self.block_size or matrix.block_size, isinstance(self.coarsening, Matrix)
        with mpi.together():
            if count % m:
                raise InputError(f"{count} rows are not a whole number of blocks of {m}")
            if is_given and A.given_numbers is not None:
                raise InputError("a given prolongator is in your numbering, so it cannot go with partition=")
        modes = self.near_nullspace if mpi.any(self.near_nullspace is not None) else near_nullspace_of(A)
        cleared, held = (matrix, None) if A.asymmetry is None else without_held_columns(matrix)
        found = found_block_size(cleared) if m == 1 and self.block_size is None and not is_given else 1
        is_aligned = not mpi.any(count % found)
        if not is_aligned and mpi.any(modes is not None):
            found, is_aligned = 1, True
        aligned = A.rows if is_aligned else whole_nodes(A.rows, found)
        while isinstance(previous, Lifted | Realigned):
            previous = previous.inner
        finest = Finest(cleared.pattern, m * found, aligned, isinstance(self.coarsening, str))
        finest = finest.or_same(getattr(previous, "finest", None))
        kept = previous.kept if isinstance(previous, Hierarchy) and previous.origin == str(self) else []
        hierarchy = Hierarchy(partial(finest.level, cleared, modes), self.parts(), kept)
        hierarchy.finest, hierarchy.origin = finest, str(self)
        M: Preconditioner = hierarchy
        M.notes += (f"the entries show a block size of {found}",) * (found > 1)
        M = M if is_aligned else Realigned(M, A.rows, aligned)
        return M if held is None else Lifted(M, matrix, held)
