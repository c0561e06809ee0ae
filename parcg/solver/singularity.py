"""Tell a singular, inconsistent system from one that is merely hard.

A method sees only M⁻¹A, which a poor preconditioner can make look singular. So its breakdown is a suspicion,
and the verdict needs a vector that A itself maps to rounding error.
"""

import math
from contextlib import suppress
from itertools import islice

import numpy as np

from parcg.arrays import Vector, power_of_two
from parcg.matrix.balancing import sum_scales
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.scaling import Scaling
from parcg.methods.gmres import gmres
from parcg.methods.guards import NULL, SINGULAR, Breakdown, is_null
from parcg.methods.minres import minres
from parcg.methods.reproducible import system_for
from parcg.methods.system import Iterate, System
from parcg.parallel.bases import orthonormal, project_out
from parcg.preconditioners.jacobi import equilibrating_roots
from parcg.solver.stop.trial import Trial

_STUCK = 1e-3  # of the first residual: a solve that has come closer is not stuck in the null space
_RISE = 1e4  # of the residual over its least value, which is cause to look at x
_FURTHER_RISE = 10.0  # before the next look, as each costs two products
_SOLVED = 1e-8  # of the first residual: an x that has come this close has not run off
_INEXACT = 1e-2  # the error of a null vector of a matrix whose condition number is otherwise 1e12
_NEW = 0.1  # of a null vector must lie outside the known ones, or their errors would make up the rest
_SEARCH_ITERATIONS = 100  # for a null vector, beyond three times as many as the stage has taken
_MOST_NULL = 8
_PASSES = 4  # of refining a null vector, each from its true residual
_GAIN_PER_PASS = 1e-8


class NullSpaceWatch:
    """On an inconsistent system, x runs off along a null vector, and the residual stalls or rises."""

    def __init__(
        self,
        system: System,
        kind: ProblemKind,
        x: Iterate,
        first_norm: float,
        tolerance: float,
        known: list[Vector],
    ) -> None:
        """`known` gets the null vectors of a Hermitian matrix, which show how much of r no x can remove."""
        self._system, self._kind, self._x = system, kind, x
        self._first_norm, self._tolerance, self._alarm = first_norm, tolerance, math.inf
        self._is_square = system.A.rows == system.A.columns and kind is not ProblemKind.LEAST_SQUARES
        self._is_hermitian, self._finds = is_hermitian(system.A, kind), 0
        self._has_evidence = False
        self.null = known if self._is_hermitian else []

    def restart(self) -> None:
        self._alarm = math.inf

    def _x_is_null(self, residual_norm: float) -> bool:
        is_far_off = residual_norm > _STUCK * self._first_norm
        return is_far_off and self._is_square and is_null(self._system, self._x.values, strictly=True)

    def suspects(self, trial: Trial, history: list[float]) -> bool:
        """Whether x is a null vector, or nearly one after the residual has come close and risen again."""
        norms = np.array(history)
        least = np.minimum.accumulate(norms)
        has_rebounded = ((least < _STUCK * self._first_norm) & (norms > _RISE * least)).any()
        return self._x_is_null(trial.norm) or (bool(has_rebounded) and self.may_have_run_off(trial))

    def may_have_run_off(self, trial: Trial) -> bool:
        return self._is_square and trial.norm > _SOLVED * self._first_norm and is_null(self._system, trial.x)

    def finds_null_vector(self, trial: Trial, best: Vector, iterations: int) -> bool:
        """Whether a search tells anything new. `best` is the best iterate, after so many iterations."""
        system, x = self._system, trial.x.copy()
        system.residual(best, r := system.row_vector())
        if self._is_hermitian:
            for vector in (x, r):
                project_out(self.null, vector, system.A.rows)
        v = null_vector(system, self._kind, x, r, 3 * iterations + _SEARCH_ITERATIONS)
        if v is None:
            return False
        has_run_off = self._x_is_null(trial.norm) or trial.rounding > _STUCK * self._first_norm
        self._has_evidence = bool(self.null) or has_run_off
        project_out(self.null, v, system.A.rows)
        is_new = (length := system.norm(v)) > _NEW and len(self.null) < _MOST_NULL
        if is_new:
            self.null.append(v / length)
        self._finds += 1
        return is_new or (not self._is_hermitian and self._finds <= _MOST_NULL)

    def remove_null_vectors(self, x: Vector, rows: Scaling) -> None:
        """Leave x smallest in the heavy rows, where it causes the largest rounding errors."""
        layout, roots = self._system.A.rows, rows.weights() ** -0.5
        x *= roots
        project_out(orthonormal([roots * v for v in self.null], layout), x, layout)
        x /= roots

    def is_inconsistent(self, trial: Trial) -> bool:
        """Whether null vectors keep the residual above both the tolerance and its rounding error."""
        if not self.null:
            return False
        if self._is_hermitian:  # they are inexact, and so take up a little of any residual
            stuck = self._system.norm(trial.r - trial.in_range) - _INEXACT * trial.norm
        else:  # the range is not known, so x must have run off, or a try without the null vector have failed
            stuck = trial.norm * (self._has_evidence and _STUCK * trial.norm > trial.rounding)
        return stuck > self._tolerance + trial.rounding

    def sees_x_run_off(self, residual_norm: float) -> bool:
        """Once an iteration, unless the method can tell from its own curvature."""
        if residual_norm > self._alarm:
            self._alarm = _FURTHER_RISE * residual_norm
            return self._x_is_null(residual_norm)
        if self._alarm > _FURTHER_RISE * _RISE * residual_norm:
            self._alarm = _RISE * residual_norm
        return False


def null_vector(system: System, kind: ProblemKind, x: Vector, r: Vector, iterations: int) -> Vector | None:
    """A unit vector that A maps to rounding error, if so many iterations find one. Collective.

    x is the last iterate, and r the best residual.
    """
    A = system.A
    method = minres if kind.is_hermitian else gmres
    search = system_for(A, system.M, system.b)
    search.balance()
    scalings, image = _scalings(A, kind), system.vector()

    def gain(v: Vector) -> float:
        """‖Av‖/‖v‖ for an equilibrated A. It leaves Av in `image`."""
        A.multiply(v, image, exactly=True)
        return max(
            search.norm(image / left) / (search.norm(v * right) or math.nan) for left, right in scalings
        )

    with np.errstate(all="ignore"):
        v = x / power_of_two(search.norm(x))
        if not gain(v) <= NULL:  # M⁻¹r has a component in the null space exactly if b is inconsistent
            search.precondition(r / power_of_two(search.norm(r)), v)
        for _ in range(_PASSES):
            v /= power_of_two(search.norm(v))
            if not (now := gain(v)) > SINGULAR:
                break
            unit = power_of_two(size := search.norm(image))
            enough = max(0.1 * SINGULAR / now, _GAIN_PER_PASS) * size / unit
            iterate = Iterate(v, unit / search.size_of_A)
            with suppress(Breakdown):  # solve Av = 0, which leaves v's component in the null space
                for step in islice(method(search, iterate, -image / unit), iterations):
                    iterations -= 1
                    if step.residual_norm <= enough:
                        break
            iterate.settle()
        return v / search.norm(v) if gain(v) <= SINGULAR else None


def is_hermitian(A: ParOperator, kind: ProblemKind) -> bool:
    """An `Operator` is known to be so only by the method that it was given to."""
    return kind.is_hermitian or (isinstance(A, ParMatrix) and A.asymmetry is None)


def _scalings(A: ParOperator, kind: ProblemKind) -> list[tuple[Vector, Vector]]:
    """Divisors of the rows and the columns. A bad choice of units must not pass for singularity."""
    ones, scalings = np.ones(A.rows.count), []
    if isinstance(A, ParMatrix):
        scalings += A.once(_equilibrations)
    elif A.diagonal is not None and A.has_full_diagonal():
        scalings.append((np.sqrt(abs(A.diagonal)),) * 2)
    if isinstance(A, ParMatrix) and not is_hermitian(A, kind):
        left, right = sum_scales(A, finds_units=True)
        scalings.append((1 / left, 1 / right))
    if not (is_hermitian(A, kind) and scalings):  # the rows alone may have been scaled
        sizes = A.multiply_magnitudes(ones)
        scalings.append((np.where(sizes > 0, sizes, 1.0), ones))
    return scalings


def _equilibrations(A: ParMatrix) -> list[tuple[Vector, Vector]]:
    filled = A.with_empty_rows_filled()  # a tiny diagonal may be rounding, or a small coefficient
    return [(roots, roots) for roots in (equilibrating_roots(filled), equilibrating_roots(filled, noise=0.0))]
