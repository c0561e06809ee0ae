"""Time CG's three forms, beside a prediction. delayed-link.sh runs this."""

import json
import sys
from pathlib import Path

import parcg
from parcg.cli.problem import model_problem
from parcg.parallel.noise import random_vector

A, prediction = model_problem(sys.argv[1]), json.loads(Path(sys.argv[2]).read_text())
lines = [f"\n{sys.argv[1]}, measured latency {1e3 * prediction['latency']:.2f} ms\n"]
lines += ["| method | measured, ms an iteration | predicted | difference |", "|---|--:|--:|--:|"]
for method, predicted in prediction["rows"][0]["seconds"].items():
    solver = parcg.Solver(A, method=method, preconditioner="jacobi")
    result = min(
        (solver.solve(random_vector(A.rows)) for _ in range(2)), key=lambda each: each.timings["solve"]
    )
    measured = result.timings["solve"] / result.iterations
    lines.append(
        f"| `{method}` | {1e3 * measured:.2f} | {1e3 * predicted:.2f} | {predicted / measured - 1:+.0%} |"
    )
if A.rows.comm.rank == 0:
    print("\n".join(lines))
