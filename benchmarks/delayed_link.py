"""Time CG's three forms, beside a prediction. delayed-link.sh runs this."""

import json
import sys
from pathlib import Path

from results import Row, record

import parcg
from parcg.cli.problem import model_problem
from parcg.parallel.noise import random_vector

A, prediction = model_problem(sys.argv[1]), json.loads(Path(sys.argv[2]).read_text())


def measure(method: str, predicted: float) -> Row:
    solver = parcg.Solver(A, method=method, preconditioner="jacobi")
    runs = [solver.solve(random_vector(A.rows)) for _ in range(2)]
    measured = min(result.timings["solve"] / result.iterations for result in runs)
    times = {"measured_ms": 1e3 * measured, "predicted_ms": 1e3 * predicted}
    return {"method": method, **times, "difference": predicted / measured - 1}


record("delayed_link", (measure(*each) for each in prediction["rows"][0]["seconds"].items()))
