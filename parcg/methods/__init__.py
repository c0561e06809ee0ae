"""The recurrences, one a file. Each is a generator: the solver decides when to stop.

A method's keyword-only parameters are its options. One whose default is () takes vectors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from parcg.matrix.kind import ProblemKind
from parcg.methods.bicg import bicg
from parcg.methods.cg import cg
from parcg.methods.cgls import cgls
from parcg.methods.conjugate_directions import conjugate_directions
from parcg.methods.flexible_cg import flexible_cg
from parcg.methods.gmres import gmres
from parcg.methods.hyperbolic_cg import hyperbolic_cg
from parcg.methods.minres import minres
from parcg.methods.pipelined_cg import pipelined_cg
from parcg.methods.richardson import richardson
from parcg.methods.single_reduction_cg import single_reduction_cg
from parcg.methods.steepest_descent import steepest_descent
from parcg.methods.symmlq import symmlq
from parcg.methods.system import Step


@dataclass(frozen=True)
class Method:
    """A recurrence, and the problem that it solves."""

    steps: Callable[..., Iterator[Step]]
    problem: ProblemKind
    balanced: bool = True
    """Whether it forms powers of A, so that an A or M of extreme scale must be brought near one."""
    estimates_error: bool = False
    options_without_estimates: tuple[str, ...] = ()
    can_be_reproducible: bool = True
    weighs_rows: bool = False
    """Whether it minimises the residual, in which heavy rows would drown the rest unless they are weighed."""


METHODS = {
    "cg": Method(
        cg,
        ProblemKind.DEFINITE,
        balanced=False,
        estimates_error=True,
        options_without_estimates=("smoothed",),
    ),
    "single-reduction-cg": Method(
        single_reduction_cg, ProblemKind.DEFINITE, estimates_error=True, balanced=False
    ),
    "pipelined-cg": Method(pipelined_cg, ProblemKind.DEFINITE, estimates_error=True),
    "flexible-cg": Method(flexible_cg, ProblemKind.DEFINITE, balanced=False),
    "steepest-descent": Method(steepest_descent, ProblemKind.DEFINITE, balanced=False),
    "conjugate-directions": Method(conjugate_directions, ProblemKind.DEFINITE, can_be_reproducible=False),
    "richardson": Method(richardson, ProblemKind.STATIONARY, balanced=False),
    "minres": Method(minres, ProblemKind.INDEFINITE),
    "symmlq": Method(symmlq, ProblemKind.INDEFINITE),
    "hyperbolic-cg": Method(hyperbolic_cg, ProblemKind.INDEFINITE),
    "gmres": Method(gmres, ProblemKind.GENERAL, can_be_reproducible=False, weighs_rows=True),
    "bicg": Method(bicg, ProblemKind.UNSYMMETRIC, can_be_reproducible=False),
    "cgls": Method(cgls, ProblemKind.LEAST_SQUARES, can_be_reproducible=False),
}
NAMES = ("auto", *METHODS)
