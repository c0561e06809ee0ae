"""The iterations of parcg's defaults on the scalar realistic problems, at the rank count of this launch."""

from field_problems import SCALAR, load
from racing import split, timed_solve
from results import Row, record
from speed import COMM


def measure(case: str) -> Row:
    rows, b, _ = split(problem := load(case))
    result, _ = timed_solve(problem, rows, b)
    assert result.converged
    return {"problem": case, "ranks": COMM.size, "iterations": result.iterations}


record("field_ranks", map(measure, SCALAR), append=True)
