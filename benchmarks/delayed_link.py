"""Time CG's three forms, beside a prediction. delayed-link.sh runs this."""

import json
import sys
from pathlib import Path

from results import Row, record

import parcg
from parcg.cli.problem import model_problem
from parcg.parallel.noise import random_vector
from parcg.study.model import FORMS

A, preconditioner = model_problem(sys.argv[1]), sys.argv[2]
predicted = json.loads(Path(sys.argv[3]).read_text())["rows"][0]["seconds"] if sys.argv[3:] else {}


def measure(method: str) -> Row:
    solver = parcg.Solver(A, method=method, preconditioner=preconditioner, check=False)
    # The difference of two solves leaves out the checks at either end.
    short, long = (2, 12) if preconditioner == "amg" else (20, 220)
    seconds = [
        min(solver.solve(random_vector(A.rows), rtol=0, maxiter=count).timings["solve"] for _ in range(2))
        for count in (short, long)
    ]
    measured = (seconds[1] - seconds[0]) / (long - short)
    row = {"ranks": A.rows.comm.size, "preconditioner": preconditioner, "method": method}
    return row | {
        "measured_ms": 1e3 * measured,
        "difference": predicted[method] / measured - 1 if predicted else None,
    }


record("delayed_link", map(measure, FORMS), append=True)
