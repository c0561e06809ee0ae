"""AMG's iterations in boxes, with a random right-hand side, at the rank count of this launch."""

from results import Row, record

import parcg
from parcg.cli.problem import model_problem
from parcg.parallel.noise import random_vector


def measure(problem: str) -> Row:
    A = model_problem(problem, boxes=True)
    result = parcg.solve(A, random_vector(A.rows), preconditioner="amg")
    return {"problem": problem, "ranks": A.rows.comm.size, "iterations": result.iterations}


PROBLEMS = "diffusion3d:64", "diffusion2d:256", "elasticity3d:32", "elasticity3d:20"
record("amg_ranks", map(measure, PROBLEMS), append=True)
