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
from parcg.methods.preconditioner import Preconditioner
from parcg.preconditioners.amg.chebyshev import ChebyshevSmoother
from parcg.preconditioners.amg.coarse import Factorised
from parcg.preconditioners.amg.cycles import Cycle, v_cycle, v_or_w_cycle
from parcg.preconditioners.amg.gauss_seidel import GaussSeidel
from parcg.preconditioners.amg.given import GivenProlongator
from parcg.preconditioners.amg.hierarchy import Hierarchy, Parts
from parcg.preconditioners.amg.level import Level, LevelOperator
from parcg.preconditioners.amg.multigrid import Settings, multigrid
from parcg.preconditioners.amg.parts import Coarsening, Smoother
from parcg.preconditioners.amg.smoothed_aggregation import SmoothedAggregation
from parcg.preconditioners.amg.unsymmetric import GeneralGaussSeidel
from parcg.preconditioners.base import PreconditionerOptions


def _gauss_seidel(level: Level) -> Smoother:
    return GaussSeidel(level) if level.is_hermitian else GeneralGaussSeidel(level)


def _users_smoother(make: Callable[[Level], Smoother], level: Level) -> Smoother:
    mpi = level.A.columns.mpi
    with mpi.users_code():
        smoother = make(level)
    mpi.sums()  # raises an error that any rank has met
    return smoother


PARTS: dict[str, dict[str, Any]] = {
    "coarsening": {"smoothed-aggregation": SmoothedAggregation},
    "smoother": {"gauss-seidel": _gauss_seidel, "chebyshev": ChebyshevSmoother},
    "cycle": {"v": v_cycle, "auto": v_or_w_cycle},
}


@dataclass(frozen=True)
class AMG(PreconditionerOptions):
    """One cycle of algebraic multigrid, for a definite or semidefinite matrix, or a mildly unsymmetric one.

    Under "gmres" it also takes a complex symmetric matrix such as K + iωM, where K and M are real and
    semidefinite, and any of these matrices times a phase.

    Parameters
    ----------
    near_nullspace : array_like, optional
        This rank's entries of the vectors that A maps to nearly zero, as a list or as an array's columns. For
        elasticity, `rigid_body_modes`. The default is the matrix's own, or a solid's or a shell's from its
        coordinates. Otherwise it is a constant for each unknown of a node, and for a solid also the
        rotations, which are found from the entries. For a rescaled diffusion matrix, such as a normalised
        graph Laplacian, one vector is found adaptively.
    block_size : int, optional
        The unknowns per node. The default is the matrix's, or if that is 1, it is detected.
    strength : float
        A connection is strong if it has at least this fraction of the largest weight at its nodes.
    coarsening : str, Matrix or Coarsening
        "smoothed-aggregation". A `Matrix` is the prolongator to the finest level, with A's rows; smoothed
        aggregation goes on below it, from that matrix's own `near_nullspace`.
    smoother : str or callable
        "gauss-seidel" or "chebyshev", or a function from a level to a `Smoother`.
    cycle : str or callable
        "v", or a function like `v_cycle`. "auto", which `preconditioner="auto"` uses, is a W-cycle for a
        solid on whose coarse levels the V-cycle proves weak, as in a thin body, and otherwise the V-cycle.
    coarsest : int
        Coarsening stops at a level of at most this many rows, which `Direct` then solves. In any case it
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
    is_positive = True
    has_coarse_levels = True

    def __post_init__(self) -> None:
        if self.block_size is not None:
            object.__setattr__(self, "block_size", whole_number(self.block_size, "block_size", 1))
        object.__setattr__(self, "coarsest", whole_number(self.coarsest, "coarsest"))
        if real_number(self.strength, "strength") > 1:
            raise InputError(f"strength must be at most 1, not {self.strength}")
        self.parts()

    def parts(self) -> Parts:
        """Internal. The parts that the options name, with their default parameters."""
        chosen = {}
        for kind, known in PARTS.items():
            given = getattr(self, kind)
            is_object = isinstance(given, Matrix | Coarsening) if kind == "coarsening" else callable(given)
            if not is_object and str(given) not in known:
                raise InputError(f"the {kind} {given!r} is unknown: choose from {', '.join(known)}")
            chosen[kind] = given if is_object else known[given]
        if callable(self.smoother):
            chosen["smoother"] = partial(_users_smoother, self.smoother)
        if isinstance(self.coarsening, Matrix):
            chosen["coarsening"] = GivenProlongator(
                self.coarsening.operator, SmoothedAggregation(self.strength)
            )
        elif isinstance(self.coarsening, str):
            chosen["coarsening"] = chosen["coarsening"](self.strength)
        return Parts(coarse_solver=Factorised, coarsest=self.coarsest, **chosen)

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        if isinstance(A, LevelOperator):
            return Hierarchy([A.level], self.parts(), kept=[])
        matrix = self._entries_of(A)
        self._diagonal(A)
        has_complex_prolongator = isinstance(self.coarsening, Matrix) and self.coarsening.dtype.kind == "c"
        uses_phases = not problem.is_hermitian and not has_complex_prolongator
        return multigrid(
            Settings(self.parts(), self.block_size, self.near_nullspace, self.coarsening, uses_phases), matrix
        )


@dataclass(frozen=True)
class AutomaticAMG(AMG):
    """Multigrid as `preconditioner="auto"` uses it. It is reported as "amg", whose own defaults must stay."""

    cycle: str | Cycle = "auto"

    def as_part(self, block_size: int) -> PreconditionerOptions:
        return AMG(block_size=block_size)  # a W-cycle would save too few of the whole system's iterations
