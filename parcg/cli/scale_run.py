"""One run of a study, which `parcg scale` launches."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from parcg.cli.problem import load_problem, solver_keywords
from parcg.parallel.communicator import Communicator
from parcg.parallel.mpi import library
from parcg.study import records
from parcg.study.measure import measure_parcg, measure_petsc, placement
from parcg.study.plan import Run


def run(arguments: Namespace) -> int:
    specification, mpi = json.loads(arguments.specification), Communicator.of(None)
    job = Run(**specification["run"])
    fixed: dict[str, Any] = {
        "rhs": "random",
        "x0": None,
        "near_nullspace": None,
        "atol": 0.0,
        "reproducible": False,
    }
    given = Namespace(
        **job.problem
        | fixed
        | {"source": job.source, "method": job.method, "preconditioner": job.preconditioner}
    )
    problem, measure = load_problem(given), measure_parcg if job.solver == "parcg" else measure_petsc
    result = measure(problem.A, problem.b, solver_keywords(given))
    contents = {"mpi": library(), **placement(mpi), "result": result}
    status = "converged" if result["converged"] else "not converged"
    mpi.on_first(lambda: records.write(Path(specification["folder"]), job, status, **contents))
    return 0
