"""Additive Schwarz on overlapping subdomains, with multigrid for its coarse space."""

from dataclasses import dataclass

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError, whole_number
from parcg.kernels.vectors import add_at, axpy, combine
from parcg.matrix.convection import is_convective
from parcg.matrix.facts import facts_of
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.subdomains import subdomains_of
from parcg.methods.preconditioner import Composite, Preconditioner, TwoWay, applying
from parcg.parallel.noise import random_vector
from parcg.preconditioners import budget
from parcg.preconditioners.amg.options import AutomaticAMG
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.building import set_up_or_update
from parcg.preconditioners.factorisations import SparseFactors

_DAMPING = 0.5  # most rows lie in about two subdomains
_TRIAL_CYCLES = 4
_STUBBORN = 0.05  # of a random error. A row that keeps more of it through the trial is beyond the smoother
_WORK = 800.0  # multiply-adds for each entry of a covered row: the factorisation, and some tens of solves


@dataclass(frozen=True)
class Schwarz(PreconditionerOptions):
    """Exact solves on overlapping subdomains, between two multigrid cycles, for a `Matrix`.

    It is for what defeats a pointwise smoother, such as contact by a penalty, cut cells or grad-div. Each
    rank cuts its rows into subdomains of about 600, so the work on a rank is in proportion to its rows. The
    cycles supply the coarse space, from the near null space. A matrix that multigrid does not suit gets none.

    Parameters
    ----------
    overlap : int
        The layers of neighbours that are added to each subdomain, on other ranks too.

    Raises
    ------
    InputError
        If `overlap` is negative or not a whole number.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> A = parcg.gallery.poisson2d(40)
    >>> M = parcg.preconditioners.Schwarz(overlap=2)
    >>> parcg.solve(A, np.ones(A.rows.count), preconditioner=M).iterations < 15
    True
    """

    overlap: int = 1
    name = "schwarz"
    is_positive = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "overlap", whole_number(self.overlap, "overlap"))

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        return _schwarz(self, self._entries_of(A), problem, None)


@dataclass(frozen=True)
class AutomaticSchwarz(Schwarz):
    """As "auto" uses it: the subdomains cover only the rows in which the cycle leaves a random error."""


def _schwarz(
    options: Schwarz, A: ParMatrix, problem: ProblemKind, earlier: Preconditioner | None
) -> Preconditioner:
    """`earlier` is the cycle for other values of A. Collective."""
    covered = np.ones(A.rows.count, bool)
    if not (
        facts_of(A).may_be_definite if A.asymmetry is None else A.has_one_sign() and not is_convective(A)
    ):
        return _SubdomainSolves(A, covered, options.overlap)
    cycle = set_up_or_update(AutomaticAMG(), A, problem, earlier)
    if isinstance(options, AutomaticSchwarz):
        covered = _stubborn_rows(A, cycle)
    return _BetweenCycles(options, problem, A, cycle, _SubdomainSolves(A, covered, options.overlap))


def _stubborn_rows(A: ParMatrix, cycle: Preconditioner) -> Vector:
    assert A.diagonal is not None
    roots, sign = np.sqrt(abs(A.diagonal)), -1.0 if A.has_negative_diagonal() else 1.0
    error = (random_vector(A.rows) / roots).astype(A.dtype)
    image, correction = np.empty_like(error), np.empty_like(error)
    for _ in range(_TRIAL_CYCLES):
        A.multiply(error, image)
        cycle.apply(image, correction)
        axpy(-sign, correction, error)
    is_stubborn = roots * abs(error) > _STUBBORN
    if not A.rows.mpi.any(is_stubborn.any()):
        raise InputError("multigrid leaves only smooth errors, which small subdomains cannot remove")
    return is_stubborn


class _SubdomainSolves(TwoWay):
    """The sum of the subdomains' inverses, of A or of −A if its diagonal is negative. Collective."""

    from_matrix = True

    def __init__(self, A: ParMatrix, covered: Vector, overlap: int) -> None:
        mpi, self.dtype = A.rows.mpi, A.dtype
        is_definite = A.asymmetry is None and facts_of(A).may_be_definite
        with mpi.together():
            budget.require(_WORK * A.entries * np.count_nonzero(covered) / (A.rows.count or 1))
        matrix, self._places, self._halo = subdomains_of(A, covered, overlap)
        if A.has_negative_diagonal():
            matrix = -matrix
        self._factors = None
        with mpi.together():
            if len(self._places):
                self._factors = SparseFactors(matrix, is_definite, "auto").factorised()
                self.shift = self._factors.shift
        self.notes = (
            f"the subdomains have {mpi.total(len(self._places)):,} rows in all, with their overlap",
        )

    def solve(self, r: Vector, z: Vector, adjoint: bool) -> None:
        extended = np.concatenate([r, self._halo.fetch(r)])
        local = extended[self._places]
        if self._factors is not None:
            self._factors.apply(local, local, "H" if adjoint else "N")
        extended.fill(0.0)
        add_at(extended, self._places, local)
        z[:] = self._halo.add_to_owners(extended)


class _BetweenCycles(TwoWay, Composite):
    """A cycle, the subdomains and a cycle, in turn. In this order it is definite for any damping."""

    def __init__(
        self,
        options: Schwarz,
        problem: ProblemKind,
        A: ParMatrix,
        cycle: Preconditioner,
        solves: Preconditioner,
    ) -> None:
        super().__init__(cycle, solves)
        self._options, self._problem, self._A = options, problem, A
        self._sign = -1.0 if A.has_negative_diagonal() else 1.0

    def solve(self, r: Vector, z: Vector, adjoint: bool) -> None:
        cycle, solves = (applying(part.for_type(r.dtype), adjoint) for part in self.parts)
        multiply = self._A.multiply_adjoint if adjoint else self._A.multiply
        left, correction = np.empty_like(r), np.empty_like(r)
        cycle(r, z)
        for weight, part in ((_DAMPING, solves), (1.0, cycle)):
            multiply(z, left)
            combine(1.0, r, -self._sign, left)
            part(left, correction)
            axpy(weight, correction, z)

    def update(self, A: ParOperator) -> Preconditioner | None:
        return _schwarz(self._options, A, self._problem, self.parts[0]) if isinstance(A, ParMatrix) else None
