"""Take several columns most of the way at once. Each is then judged, and if need be finished, by itself."""

import math
from dataclasses import dataclass, field

import numpy as np

from parcg.arrays import EPSILON, WIDTH, Vector, as_table, power_of_two
from parcg.auto.stage import Stage
from parcg.kernels.vectors import combine
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.cg import cg
from parcg.methods.columns import ColumnSystem, applied_to_columns, block_of, one_each, wide_form
from parcg.methods.guards import SINGULAR
from parcg.methods.system import Iterate, Step
from parcg.solver.checkpoint import Recurrence, Saved
from parcg.solver.coefficients import Coefficients
from parcg.solver.iteration import wants_secant
from parcg.solver.keywords import Keywords
from parcg.solver.problem import Problem
from parcg.solver.restarts import Cycle, Restarts

FEWEST = 3
"""A block's iteration costs about as much as those of so many single columns."""

EXACT_WIDTH = 32
"""The columns that exact factors take at once. A gathered solve holds them all on rank 0."""


@dataclass
class HeadStart:
    """What a column has gained from its block."""

    saved: Saved | None = None
    correction: Vector | None = None
    """M⁻¹r, from exact factors."""

    seconds: float = 0.0
    product_seconds: float = 0.0
    preconditioner_seconds: float = 0.0


@dataclass
class _Column:
    """What one column's own run of CG would have recorded."""

    cycle: Cycle
    coefficients: Coefficients
    history: list[float] = field(default_factory=list)
    least_alpha: float = math.inf

    def take(self, norm: float, alpha: float, beta: float, rz: float) -> bool:
        """Record a step. False if it shows a breakdown, which a solve by itself must diagnose."""
        steps, cycle = self.coefficients.steps, self.cycle
        steps.append((alpha, beta, rz))
        self.history.append(norm * cycle.unit)
        self.least_alpha = min(self.least_alpha, abs(alpha))
        is_definite = 0 < alpha / steps[0][0] < math.inf and 0 <= beta < math.inf if alpha else False
        return is_definite and SINGULAR * abs(alpha) < self.least_alpha

    @property
    def has_arrived(self) -> bool:
        return self.history[-1] <= max(self.cycle.target, EPSILON * self.cycle.unit)

    def saved(self, x: Vector, earlier: Vector, r: Vector, p: Vector, z: Vector) -> Saved:
        """From its part of the block's vectors."""
        x = x + self.coefficients.steps[-1][0] * self.cycle.unit * p
        self.cycle.earlier = earlier
        going = Recurrence(r, p, None, self.coefficients, self.cycle, Restarts(), self.has_arrived, None, z)
        return Saved(x, self.history, going)


def width_for(problem: Problem, stage: Stage, keywords: Keywords) -> int:
    """How many columns can go together, which may be one. Collective."""
    if stage.is_exact:
        return EXACT_WIDTH
    is_plain = stage.method == "cg" and not keywords["method_options"] and keywords["error_rtol"] is None
    if not is_plain or stage.options is None or keywords["reproducible"] or problem.for_columns is None:
        return 1
    return 1 if wide_form(stage.M, problem.A) is None else WIDTH


def head_starts(
    problem: Problem, stage: Stage, keywords: Keywords, b: Vector, x0: Vector | None, limit: int
) -> list[HeadStart]:
    """For the columns of b and x0, in the working numbering and A's type. CG takes at most `limit` steps."""
    A, r = problem.A, b
    if x0 is not None:
        r, image = b.copy(), np.empty(len(b), b.dtype)
        for column, start in zip(r.T, x0.T, strict=True):
            A.multiply(start.copy(), image, exactly=True)
            column -= image
    if stage.is_exact:
        return [HeadStart(correction=z) for z in np.ascontiguousarray(applied_to_columns(stage.M, None, r).T)]
    with np.errstate(all="ignore"):
        return _by_cg(problem, stage, keywords, (b, x0, r), limit)


def _by_cg(
    problem: Problem,
    stage: Stage,
    keywords: Keywords,
    tables: tuple[Vector, Vector | None, Vector],
    limit: int,
) -> list[HeadStart]:
    A, M = problem.for_columns, wide_form(stage.M, problem.A)
    assert isinstance(A, ParMatrix) and M is not None
    r, count = block_of(tables[2]), tables[0].shape[1]
    live = _columns(problem, keywords, *tables)
    x, earlier = (block_of(tables[0][:, :0] if tables[1] is None else tables[1]) for _ in range(2))
    starts, units = [HeadStart() for _ in range(count)], np.ones(WIDTH)
    units[list(live)] = [column.cycle.unit for column in live.values()]
    as_table(r)[:] /= units
    system = ColumnSystem(A, M, r, {}, True)
    steps = cg(system, Iterate(x, units), r)  # type: ignore[arg-type]
    iterations = 0
    while len(live) >= FEWEST and iterations < limit:
        step, iterations = next(steps), iterations + 1
        _record(step, live, x, earlier)
        remaining = sum(not column.has_arrived for column in live.values())
        is_last = remaining < FEWEST or iterations == limit
        assert step.direction is not None and step.preconditioned is not None
        for k in [k for k, column in live.items() if is_last or column.has_arrived]:
            vectors = (as_table(each)[:, k] for each in (x, earlier, r, step.direction, step.preconditioned))
            starts[k].saved = live.pop(k).saved(*(each if is_last else each.copy() for each in vectors))
    for start in starts:
        start.product_seconds = system.product_seconds / count
        start.preconditioner_seconds = system.preconditioner_seconds / count
    return starts


def _columns(
    problem: Problem, keywords: Keywords, b: Vector, x0: Vector | None, r: Vector
) -> dict[int, _Column]:
    """Those that need iterations, and whose squares are in range."""
    sums = [np.einsum("ik,ik->k", *pair) for pair in ((b, b), (r, r))]
    sums.append(0 * sums[0] if x0 is None else np.einsum("ik,ik->k", x0, b + r))
    columns = {}
    for k, (bb, rr, energy) in enumerate(problem.A.rows.mpi.sum_array(np.array(sums)).T.tolist()):
        reference = rr if keywords["relative_to"] == "start" else bb
        norm, target = math.sqrt(rr), max(keywords["rtol"] * math.sqrt(reference), keywords["atol"])
        if min(bb, rr) > 1e-250 and max(bb, rr) < math.inf and norm > target:
            unit = power_of_two(norm)
            cycle = Cycle(unit, target, peak=norm / unit, earlier_norm=norm / unit)
            columns[k] = _Column(cycle, Coefficients(0, energy / unit / unit, []), [norm])
    return columns


def _record(step: Step, live: dict[int, _Column], x: Vector, earlier: Vector) -> None:
    """x is a step behind, since the next product makes its change."""
    assert step.coefficients is not None
    table, is_kept = np.array([step.residual_norm, *step.coefficients]).T.tolist(), np.zeros(WIDTH)
    for k, column in list(live.items()):
        cycle, norm = column.cycle, column.history[-1]
        if wants_secant(cycle, norm / cycle.unit, norm / (cycle.target or 1e-300)):
            is_kept[k], cycle.earlier_norm = 1.0, norm / cycle.unit
        if not column.take(*table[k]):
            del live[k]
    if is_kept.any():
        combine(one_each(is_kept), x, one_each(1 - is_kept), earlier)
