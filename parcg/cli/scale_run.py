"""One run of a study, which `parcg scale` launches."""

import json
from argparse import Namespace
from pathlib import Path

from parcg.cli.problem import load_matrix, random_load, solver_keywords
from parcg.parallel.communicator import Communicator
from parcg.parallel.mpi import library
from parcg.study import records
from parcg.study.measure import measure_parcg, measure_petsc, placement
from parcg.study.plan import Run


def run(arguments: Namespace) -> int:
    specification = json.loads(arguments.specification)
    mpi = Communicator.of(None)
    job = Run(**specification["run"])
    given = Namespace(**job.problem, method=job.method, preconditioner=job.preconditioner)
    given.source = job.source
    A = load_matrix(given)
    measure = measure_parcg if job.solver == "parcg" else measure_petsc
    result = measure(A, random_load(A), solver_keywords(given))
    contents = {"mpi": library(), **placement(mpi), "result": result}
    status = "converged" if result["converged"] else "not converged"
    mpi.on_first(lambda: records.write(Path(specification["folder"]), job, status, **contents))
    return 0
