"""The preconditioners that "auto" can choose, with their costs and a first guess at their iterations.

The guesses err on the hopeful side: `contest.py` corrects them from what a solve shows.
`benchmarks/costs.py` measures the costs.
"""

from math import inf, sqrt

from parcg.auto.bid import IC_ITERATION, Candidate
from parcg.auto.factorisation import Factorisation
from parcg.auto.situation import Situation, Work
from parcg.matrix.found_fields import fields_of
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.structure import is_one_sided, is_rescaled_diffusion
from parcg.parallel.exact import ExactLayout
from parcg.preconditioners import CPR, IC, ILU, Direct, Fields, Jacobi, Schur
from parcg.preconditioners.amg.modes import has_near_nullspace
from parcg.preconditioners.amg.options import AutomaticAMG
from parcg.preconditioners.jacobi import Equilibration
from parcg.preconditioners.schwarz import AutomaticSchwarz

_DIAGONAL, _CYCLE = Work(0.5, 30_000), Work(3.0, 60_000)
_RISK = Work(0, 5e6)  # that multigrid fails on a small problem other than diffusion
_SHORT_ROW = 12  # entries
_BLIND_TO_FIELDS = 1000  # iterations of a preconditioner that ignores the fields


def _has_entries(s: Situation) -> bool:
    return isinstance(s.P, ParMatrix)


def _one_level(s: Situation, for_diffusion: float, for_others: float) -> float:
    """Iterations grow with the depth of the mesh, by these factors."""
    if not _has_entries(s) or (s.kind is ProblemKind.DEFINITE and not s.P.has_full_diagonal()):
        return inf
    if s.is_saddle_point or s.has_loose_fields or (s.is_standalone and s.has_pressure):
        return _BLIND_TO_FIELDS
    return s.depth * (for_diffusion if s.facts.is_like_diffusion else for_others)


def _diagonal(s: Situation) -> float:
    """The longer the rows, the more an incomplete factorisation gains over it."""
    return _one_level(s, 5.4, 7.0 * sqrt(max(s.row_length / _SHORT_ROW, 1.0)))


def _jacobi(s: Situation) -> float:
    if s.kind is ProblemKind.LEAST_SQUARES:  # scaling the columns would lose the solution of least norm
        return 1 if _has_entries(s) and s.P.rows.size >= s.P.columns.size else inf
    if not s.P.has_full_diagonal():
        return inf
    if not _has_entries(s) or s.kind is ProblemKind.STATIONARY or isinstance(s.P.rows, ExactLayout):
        return 1  # it has no rival
    return _diagonal(s) if s.kind is ProblemKind.DEFINITE and not s.is_standalone else inf


def _incomplete(s: Situation) -> float:
    return _one_level(s, 2.0, 3.5)


def _threshold_ic(s: Situation) -> float:
    return _incomplete(s) / 4


def _threshold_ilu(s: Situation) -> float:
    return inf if _incomplete(s) == inf else 15


def _blocks(s: Situation) -> float:
    if not s.is_saddle_point:
        return inf if s.second_field is None else 150
    return 40 if s.has_unconstrained_field else 20  # a first block of unlike fields is hard to precondition


def _field_by_field(s: Situation) -> float:
    if not s.has_fields or (s.is_saddle_point and not s.has_unconstrained_field):
        return inf
    return 20 if s.is_saddle_point or s.has_loose_fields else max(150, _incomplete(s))


def _found_fields(s: Situation) -> float:
    if s.has_fields or s.is_standalone or not isinstance(s.P, ParMatrix):
        return inf
    return 40 if fields_of(s.P)[1] > 1 else inf


def _two_stages(s: Situation) -> float:
    return 20 if s.has_pressure and not s.is_saddle_point else inf


def _patches(s: Situation) -> float:
    """Schwarz is tried where multigrid is slow, so its guess is above multigrid's."""
    return 1.5 * _multigrid(s) if not s.is_standalone and not s.is_saddle_point else inf


def _multigrid(s: Situation) -> float:
    P = s.P
    if not isinstance(P, ParMatrix) or not P.has_full_diagonal():
        return inf
    if s.kind is ProblemKind.GENERAL and (not is_one_sided(P) or s.is_convective):
        return inf
    if s.is_saddle_point or s.has_loose_fields:
        return _BLIND_TO_FIELDS
    if s.has_small_row_sums or has_near_nullspace(P):
        return 15 if s.facts.is_like_diffusion else 20 + s.cost(_RISK) / s.cost(_CYCLE)
    # Finding the near null vector costs about 35 iterations. With none, multigrid has little to work with.
    return 50 if is_rescaled_diffusion(P) else 250


_DEFINITE, _INDEFINITE = (ProblemKind.DEFINITE,), (ProblemKind.INDEFINITE,)
_GENERAL = (ProblemKind.GENERAL,)
_UNSYMMETRIC = (ProblemKind.GENERAL, ProblemKind.UNSYMMETRIC)
_SQUARE = _DEFINITE + _INDEFINITE + _UNSYMMETRIC
_NOT_DEEP = "the problem looks too small or too easy for more, or multigrid may not suit it"

# fmt: off
TABLE: tuple[Candidate, ...] = (
    # options, kinds of problem, work of the set-up and of an iteration, and iterations
    Candidate(Jacobi(), tuple(ProblemKind), Work(1), _DIAGONAL, _jacobi,
              "it needs only the diagonal, and nothing shows yet that more would pay"),
    Candidate(Equilibration(), _INDEFINITE, Work(50), _DIAGONAL, _diagonal,
              "it is definite whatever the matrix"),
    Candidate(IC(), _DEFINITE, Work(12), IC_ITERATION, _incomplete, _NOT_DEEP),
    Candidate(ILU(), _UNSYMMETRIC, Work(20), IC_ITERATION, _incomplete, _NOT_DEEP),
    Candidate(AutomaticAMG(), _DEFINITE + _GENERAL, Work(65, 5e6), _CYCLE, _multigrid,
              "the estimated condition number is large", patience=0.5, is_scalable=True),
    Candidate(AutomaticSchwarz(), _DEFINITE, Work(200, 1e7), Work(12, 200_000), _patches,
              patience=0.5, is_scalable=True, may_decline=True, least_budget=Work(0)),
    Candidate(Schur(), _SQUARE, Work(110), _CYCLE, _blocks,
              "the matrix is a saddle point", allowance=200, is_scalable=True, may_decline=True,
              least_budget=Work(12_000)),
    Candidate(Fields(), _GENERAL, Work(90, 1e7), _CYCLE, _field_by_field,
              "each field can have a preconditioner that suits it", patience=0.3, is_scalable=True,
              may_decline=True, least_budget=Work(12_000)),
    Candidate(Fields(), _GENERAL, Work(100, 1e7), _CYCLE, _found_fields,
              patience=0.3, is_scalable=True, may_decline=True, may_be_first=False),
    Candidate(CPR(), _GENERAL, Work(90, 5e6), _CYCLE, _two_stages,
              "the unknowns of a cell include a pressure", patience=0.3, is_scalable=True, may_decline=True),
    Candidate(ILU(1e-3), _UNSYMMETRIC, Work(90, 1e6, 10), Work(5, 60_000), _threshold_ilu,
              "the estimated condition number is large, and multigrid would not suit",
              patience=0.3, may_decline=True),
    Candidate(ILU(1e-5), _UNSYMMETRIC, Work(500, 2e6, 60), Work(12, 60_000), _threshold_ilu, patience=0.3),
    Candidate(IC(threshold=1e-3), _DEFINITE, Work(1000, 2e6, 60), Work(4, 30_000), _threshold_ic),
    Factorisation(Direct(), _SQUARE, Work(0, 2e6), Work(10, 60_000), lambda s: 1,
                  patience=0.1, may_be_first=False),
)
# fmt: on
