"""Run one stage: iterate to a target, verify the true residual, and restart from it while that helps."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from parcg.arrays import EPSILON, Vector
from parcg.auto import costs
from parcg.auto.stage import Candidate, Outcome, Stage
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.scaling import SLACK
from parcg.methods import METHODS
from parcg.methods.guards import Breakdown, is_null
from parcg.methods.system import Iterate, Step
from parcg.parallel.bases import orthonormal, project_out
from parcg.reason import PAUSES, Reason
from parcg.solver.backward_error import BackwardErrors
from parcg.solver.checkpoint import Recurrence, Saved
from parcg.solver.coefficients import Coefficients, energy
from parcg.solver.criteria import is_mostly_boundary_values
from parcg.solver.fields import FieldTest
from parcg.solver.restarts import PATIENCE, RestartCycle
from parcg.solver.singularity import NullSpaceWatch, is_hermitian, null_vector

if TYPE_CHECKING:
    from parcg.solver.stages import Solve

_DIVERGED = 1e40  # times the residual at the start; short of that, a badly scaled solve may recover
_INFLATION = 5.0  # about the factor by which boundary values inflate even ‖D⁻¹b‖
_LITTLE_PROGRESS = 1e-2  # while the scaled residual is above this share of b's, a restart loses nothing
_EXHAUSTED = 100 * EPSILON  # of its start: below it, a recurrence may never gain in the lighter rows
_NEAR_ROUNDING = 30.0  # times its rounding error, within which a residual cannot be expected to fall
_SEARCH_ITERATIONS = 100  # for a null vector, beyond three times as many as the stage has taken
_MOST_DEFLATED = 8

Review = Callable[[list[float], float], bool]


class StageRun:
    """After `run` or `move_to`, `x` is an iterate, `r` its true residual, and `measure` its size."""

    def __init__(self, solve: "Solve", stage: Stage) -> None:
        self._solve, self.stage = solve, stage
        self.system, self.test = solve.system_and_test(stage)
        self.x, self.r = Iterate(self.system.vector()), self.system.row_vector()
        self._fields: FieldTest | None = None
        self._deflated: list[Vector] = []  # null vectors that the stage has found, and keeps out of r
        self._errors: BackwardErrors | None = None

    def run(self, start: Vector | None, resumed: Recurrence | None, review: Review) -> Outcome:
        """At intervals, `review` gets the stage's residual norms and their target, and may stop it."""
        solve, test = self._solve, self.test
        self.move_to(start)
        self._best, self._is_at_rounding = start, False
        self._cycle = RestartCycle.first(test.norm, self.measure, test.tolerance)
        solve.history = solve.history or [test.norm]
        self._watch = NullSpaceWatch(self.system, self.x, solve.history[0])
        self._began_at, self._next_review = solve.iterations, solve.iterations + costs.MODEL.first_review
        reason = self._success() if math.isfinite(test.norm) else Reason.NOT_FINITE
        if reason is None and resumed is not None:
            self._resume(resumed)
        self._is_over = reason is not None
        while not self._is_over:
            stop = self._iterate(resumed, review)
            self._verify()
            reason, resumed = self._verdict(stop), None
            self._is_over |= reason is not None
        x = self.x.values if start is not None or solve.iterations else None
        last = Candidate(x, self.measure.worst, self.measure.scaled <= SLACK * test.tolerance)
        best = Candidate(self._best, self._cycle.best, self._cycle.best_passes_scaled)
        if self._cycle.is_better(self.measure, test.tolerance):
            best = last
        return Outcome(
            self.stage, reason, solve.iterations - self._began_at, last, best, self._is_at_rounding
        )

    def move_to(self, x: Vector | None) -> None:
        """Make this the iterate, and verify it. None stands for zero."""
        self.x.values[:] = 0.0 if x is None else x
        if x is None:
            self._errors, self.measure = None, self.test.verify(None, self.r)
        else:
            self._verify()

    @property
    def errors(self) -> BackwardErrors:
        """Those of the verified iterate, for a matrix with entries."""
        assert isinstance(self.system.A, ParMatrix)
        self._errors = self._errors or BackwardErrors(self.system.A, self.x.values, self.system.b, self.r)
        return self._errors

    def _verify(self) -> None:
        solve, test, x = self._solve, self.test, self.x.values
        solve.problem.constrain(x, solve.x0)
        self._errors = None
        self.measure = test.verify(x, self.r)
        self._overall_tests_pass = self.measure.worst <= test.tolerance
        if self._fields is not None:
            self._fields.find_forcing(self.errors)
        has_fields = isinstance(self.system.A, ParMatrix) and self.stage.kind is not ProblemKind.LEAST_SQUARES
        most = SLACK * test.tolerance
        if has_fields and test.rows is not None and max(self.measure.scaled, self._worst_field()) <= most:
            # A field that was hidden may in turn have hidden another, so look again.
            kind, has_found_some = self.stage.kind, self._fields is not None
            found = FieldTest.if_needed(solve.problem, kind, test, self.errors, has_found_some)
            self._fields = found or self._fields
        self.measure = self.measure._replace(scaled=max(self.measure.scaled, self._worst_field()))

    def _worst_field(self) -> float:
        return 0.0 if self._fields is None else float(self._fields.relative(self.r).max()) * self.test.at_zero

    def _resume(self, saved: Recurrence) -> None:
        self._cycle, self._best, self.r[:] = saved.cycle, saved.best, saved.r
        if saved.tolerance != self.test.tolerance:
            target = self.test.tolerance or EPSILON * self._cycle.best
            self._cycle.target = self._cycle.scaled_target = target
        self._solve.estimates.begin(saved.coefficients)

    def _steps(self, resumed: Recurrence | None) -> Iterator[Step]:
        """The method, from x and r, or from where a checkpoint left it."""
        solve, system, r, unit = self._solve, self.system, self.r, self._cycle.unit
        method, self.x.unit = METHODS[self.stage.method], unit / system.size_of_A
        if resumed is not None:
            state = resumed.state(system.dtype)
            return iter(()) if resumed.arrived else method.steps(system, self.x, r, **solve.options, **state)
        has_energy = system.A.rows == system.A.columns and (self._best is not None or solve.iterations)
        gained = energy(system, self.x.values, r, unit) if has_energy else 0.0
        solve.estimates.begin(Coefficients(solve.iterations, gained, []))
        if self._cycle.is_strict:  # in heavy rows, the rounding of b would drown the other rows
            r[abs(r) <= 4 * EPSILON * abs(system.b)] = 0.0
        if self._fields is not None and self._overall_tests_pass:
            self._fields.clear_solved(r)
        if self._fields is not None and method.weighs_rows:
            system.row_weights = self._fields.weights()
        r /= unit
        project_out(self._deflated, r, system.A.rows)
        if solve.problem.nullspace is not None:
            solve.problem.nullspace.project(r)
        return method.steps(system, self.x, r, **(self.stage.method_options | solve.options))

    def _iterate(self, resumed: Recurrence | None, review: Review) -> Reason | None:
        """Run one cycle. Returns why it stopped short of its target, if it did."""
        solve, test, cycle = self._solve, self.test, self._cycle
        if solve.iterations >= solve.maxiter:
            return Reason.MAX_ITERATIONS
        history, maxiter, save, stop = solve.history, solve.maxiter, False, False
        checkpoint = None if self.stage.equilibrates_rows else solve.checkpoint
        give_up = math.inf if self.stage.may_restart else solve.default_maxiter
        self._watch.restart()
        # CG sees a null vector by its curvature, unless M⁻¹ magnifies it. Other methods need x watched.
        magnifies_null = self.system.M.is_of_singular
        try:
            for step in self._steps(resumed):
                history.append(step.residual_norm * cycle.unit)
                if checkpoint is not None:
                    save, stop = checkpoint.poll()
                if solve.callback is not None:
                    solve.show(self.x)
                if not step.residual_norm < _DIVERGED:
                    return Reason.DIVERGED if step.residual_norm < math.inf else Reason.NOT_FINITE
                if step.coefficients is not None:
                    solve.estimates.record(step.coefficients)
                if (step.coefficients is None or magnifies_null) and self._watch.sees_x_run_off(history[-1]):
                    return Reason.INCONSISTENT
                arrived = test.recurred(step, cycle.unit) <= cycle.target and self._scaled_has_arrived(step)
                at_limit = len(history) > maxiter
                if arrived and not (stop or at_limit):
                    return None
                if checkpoint is not None and (save or at_limit):
                    checkpoint.save(self._snapshot(step, arrived), must=stop)
                if stop or at_limit:
                    return Reason.INTERRUPTED if stop else Reason.MAX_ITERATIONS
                if len(history) > give_up or (
                    len(history) > self._next_review and self._must_hand_over(review)
                ):
                    self._is_over = True
                    return None
        except Breakdown as breakdown:
            return breakdown.reason
        return None

    def _must_hand_over(self, review: Review) -> bool:
        solve, test = self._solve, self.test
        self._next_review = 2 * solve.iterations - self._began_at
        target = max(test.tolerance / test.at_zero, EPSILON) * test.reference
        return review(solve.history[self._began_at :], target)

    def _scaled_has_arrived(self, step: Step) -> bool:
        """Asked only once the plain measure has arrived, which spares the loop a reduction."""
        cycle, system, rows = self._cycle, self.system, self.test.rows
        scaled = max(self.test.scaled(self.r, cycle.unit), self._worst_field() * cycle.unit)
        target = cycle.scaled_target
        if cycle.is_strict or system.row_weights is not None:
            return not scaled > target / _INFLATION
        # The rows of an unsymmetric matrix may have been scaled alone: if uneven, they get no slack.
        is_suspect = system.A.asymmetry is not None and rows is not None and rows.is_uneven
        if not scaled > (target / _INFLATION if is_suspect else _INFLATION * target):
            return True
        if scaled <= SLACK * target and not is_suspect and not is_mostly_boundary_values(system.A, system.b):
            return True
        cycle.is_strict = True
        prefers_restart = step.residual_norm <= _EXHAUSTED or scaled > _LITTLE_PROGRESS * self.test.at_zero
        return scaled > SLACK * target and (prefers_restart or not self.stage.may_restart)

    def _snapshot(self, step: Step, arrived: bool) -> Saved:
        solve = self._solve
        if step.direction is None or solve.has_changed_stage:
            return Saved(self.x.values, solve.history)
        coefficients, tolerance = solve.estimates.current, self.test.tolerance
        going = Recurrence(self.r, step.direction, self._best, coefficients, self._cycle, arrived, tolerance)
        return Saved(self.x.values, solve.history, going)

    def _success(self) -> Reason | None:
        most = self._solve.keywords["backward_rtol"]
        if self.measure.worst <= self.test.tolerance:
            return self.test.reason
        if most is None or not math.isfinite(self.test.norm):
            return None
        self.clear_noise()
        if not self.errors.largest() <= most:
            return None
        # An x that has run off along a null vector has a tiny backward error too.
        system = self.system
        has_run_off = system.A.rows == system.A.columns and is_null(system, self.x.values)
        return None if has_run_off and self._search_null_space()[0] else Reason.BACKWARD_ERROR

    def clear_noise(self) -> None:
        if isinstance(self.system.A, ParMatrix) and (cleared := self.errors.without_noise()) is not None:
            self.move_to(cleared)

    def _verdict(self, stop: Reason | None) -> Reason | None:
        """How the stage ends after a cycle that ended for `stop`. If it does not, prepare the next cycle."""
        test, cycle, x = self.test, self._cycle, self.x.values
        if (success := self._success()) or stop in PAUSES:
            return success or stop
        if self._is_over and self.measure.worst <= _NEAR_ROUNDING * test.floor(x, self.r).worst:
            self._is_over = False  # the review saw no progress, but no other stage would make any
        self._is_over |= not self.stage.may_restart
        if self._is_over:
            return None
        if not math.isfinite(test.norm):
            return Reason.NOT_FINITE
        floor, failures = test.floor(x, self.r), cycle.failures_after(self.measure, test.tolerance)
        if cycle.is_better(self.measure, test.tolerance):
            self._best, self._is_at_rounding = x.copy(), self.measure.worst <= _NEAR_ROUNDING * floor.worst
        self._cycle = cycle.following(test.norm, self.measure, floor, test.tolerance)
        watch, is_suspect = self._watch, stop is Reason.INCONSISTENT
        if failures and (is_suspect or watch.x_is_null(test.norm) or watch.has_drifted(self._solve.history)):
            is_inconsistent, null = self._search_null_space()
            if is_inconsistent:
                return Reason.INCONSISTENT
            if null is not None and self._deflate(null):
                return None
        if stop not in (None, Reason.BREAKDOWN, Reason.INCONSISTENT):
            return stop
        if failures < PATIENCE:
            return None
        return Reason.STAGNATED if stop is None or self._is_at_rounding else Reason.BREAKDOWN

    def _search_null_space(self) -> tuple[bool, Vector | None]:
        """Whether a null vector of A keeps the tolerance out of reach, and the vector, if one is found."""
        system, test, kind = self.system, self.test, self.stage.kind
        r = system.b.copy()
        if self._best is not None:
            system.residual(self._best.astype(system.dtype), r)
        iterations = 3 * (self._solve.iterations - self._began_at) + _SEARCH_ITERATIONS
        v = null_vector(system, kind, self.x.values, r, iterations)
        if v is None:
            return False, None
        # Only a Hermitian matrix's null vector shows how much of r no x can remove.
        tolerance = test.tolerance / test.at_zero * test.reference
        return not is_hermitian(system.A, kind) or abs(system.complex_dots((v, r))[0]) > tolerance, v

    def _deflate(self, null: Vector) -> bool:
        """Take a null vector out of x, and keep it out of later residuals. False, if it is nothing new."""
        test, layout, x = self.test, self.system.A.rows, self.x.values
        known = orthonormal([*self._deflated, null], layout)
        if not len(self._deflated) < len(known) <= _MOST_DEFLATED:
            return False
        self._deflated = known
        project_out(known, x, layout)
        self._verify()
        if self._cycle.is_better(self.measure, test.tolerance):
            self._best = x.copy()
        self._cycle = self._cycle.following(test.norm, self.measure, test.floor(x, self.r), test.tolerance)
        self._cycle.failures = 0
        return True
