"""Solve for one right-hand side, or for the columns of an array, in blocks where that is possible."""

import math
from collections.abc import Iterator
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from parcg.arrays import WIDTH, Vector
from parcg.auto.forecast import FIRST_REVIEW
from parcg.errors import InputError
from parcg.reason import PAUSES, Reason
from parcg.solver.checkpoint import discard
from parcg.solver.equation import Call, Equation
from parcg.solver.keywords import iteration_limit
from parcg.solver.result import Result, of_columns
from parcg.solver.together import FEWEST, HeadStart, head_starts, width_for

_RECYCLED_SOLVES = 4  # that are assumed to follow, if the user recycles


def solve_all(equation: Equation, b: Any, x0: Any, call: Call) -> Result:
    """For b and x0 as the user gave them. Collective."""
    b = equation.A.rows.checked_vector(b, "b", finite=True, columns=True)
    x0 = None if x0 is None else equation.A.columns.checked_vector(x0, "x0", finite=True, columns=True)
    if x0 is not None and x0.shape[1:] not in ((), b.shape[1:]):
        raise InputError(f"x0 has {x0.shape[1]} columns, and b has {math.prod(b.shape[1:])}")
    if b.ndim == 1:
        equation.policy.before_solve(_RECYCLED_SOLVES if call.keywords["recycle"] else 0)
        result = equation.solve(b, x0, call, equation.path, HeadStart())
    else:
        if x0 is not None and x0.ndim == 1:
            x0 = np.broadcast_to(x0[:, None], (len(x0), b.shape[1]))
        result = _solve_columns(equation, b, x0, call)
    equation.checkpoint_is_spent = not any(column.reason in PAUSES for column in result.columns)
    return result


def _solve_columns(equation: Equation, b: Vector, x0: Vector | None, call: Call) -> Result:
    results, is_stopped, x = list[Result](), False, np.empty(0)
    paths = [equation.path and f"{equation.path}.{k}" for k in range(b.shape[1])]
    if equation.path is not None and equation.checkpoint_is_spent:
        discard(paths, equation.mpi)  # a column that is not reached would leave the last solve's file
    starts = _head_starts(equation, b, x0, call, results)
    for k, path in enumerate(paths):
        column, start = b[:, k].copy(), None if x0 is None else x0[:, k].copy()
        if is_stopped:
            unmoved = call._replace(keywords={**call.keywords, "maxiter": 0})
            result = equation.solve(column, start, unmoved, None, HeadStart())
            result = result if result.converged else replace(result, reason=Reason.INTERRUPTED)
        else:
            result = equation.solve(column, start, call, path, next(starts))
            is_stopped = result.reason is Reason.INTERRUPTED
        with equation.mpi.together():
            x = x if k else np.empty((len(result.x), b.shape[1]), result.x.dtype, order="F")
            x[:, k] = result.x
        results.append(replace(result, x=x[:, k]))
    return of_columns(results, x)


def _head_starts(
    equation: Equation, b: Vector, x0: Vector | None, call: Call, done: list[Result]
) -> Iterator[HeadStart]:
    """One for each column, whose result must be added to `done` before the next is asked for.

    A block waits until one column has been solved by itself. That lets "auto" settle on a stage, and shows
    how many iterations to expect.
    """
    problem, policy, keywords, inward = (
        equation.problem,
        equation.policy,
        call.keywords,
        equation.renumbering.inward,
    )
    # These act between the iterations of a column, or between one column and the next.
    is_apart = (
        call.has_callback or equation.path or keywords["recycle"] or equation.source or problem.nullspace
    )
    is_apart = is_apart or np.result_type(b, problem.A.dtype, b if x0 is None else x0) != problem.A.dtype
    while left := b.shape[1] - len(done):
        pilot = next((each for each in reversed(done) if each.iterations), None)
        share = FEWEST / WIDTH if policy.stage.method == "cg" and not is_apart else 1.0
        policy.before_solve(_RECYCLED_SOLVES if keywords["recycle"] else max(share * left, min(left, FEWEST)))
        stage, width = policy.stage, 1
        if not is_apart and not policy.is_stale and pilot is not None and pilot.converged and left >= FEWEST:
            width = width_for(problem, stage, keywords)
        if pilot is None or width == 1:
            yield HeadStart()
            continue
        started, columns = perf_counter(), slice(len(done), len(done) + width)
        limit = min(
            2 * pilot.iterations + FIRST_REVIEW, iteration_limit(keywords["maxiter"], problem.A.rows.size)
        )
        tables = (
            inward(b[:, columns].astype(problem.A.dtype)),
            None if x0 is None else inward(x0[:, columns].astype(problem.A.dtype)),
        )
        starts = head_starts(problem, stage, keywords, *tables, limit)
        seconds = (perf_counter() - started) / len(starts)
        for start in starts:
            if policy.stage is not stage:  # an earlier column has moved on
                start = HeadStart(start.saved and replace(start.saved, recurrence=None))
            yield replace(start, seconds=seconds)
