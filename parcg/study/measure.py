"""What one run of a study measures. A short solve comes first, so that no time includes compilation."""

import os
from collections import defaultdict
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.matrix import Matrix, wrapped
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.communicator import Communicator
from parcg.parallel.mpi import MPI
from parcg.solver.renumbering import Renumbering
from parcg.solver.solver import Solver
from parcg.study.summary import PARTS


def placement(mpi: Communicator) -> dict[str, Any]:
    """The nodes, and whether any has more ranks than they have cores between them."""
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    nodes = defaultdict(list)
    for node, cores in mpi.allgather((MPI.Get_processor_name(), mine)):
        nodes[node].append(cores)
    crowded = any(len(ranks) > len(set().union(*ranks)) for ranks in nodes.values())
    return {"nodes": {node: len(ranks) for node, ranks in nodes.items()}, "oversubscribed": crowded}


def _loads(matrix: Any) -> dict[str, Any]:
    assert isinstance(matrix, ParMatrix)
    loads = matrix.rows.mpi.allgather(matrix.load())
    entries = [load["entries"] for load in loads]
    most = {f"most_{name}": max(load[name] for load in loads) for name in ("halo", "neighbours")}
    return {"rows": matrix.rows.size, "entries": sum(entries), "entry_imbalance": _imbalance(entries), **most}


def _imbalance(amounts: list[float] | list[int]) -> float:
    return float(max(amounts) / (np.mean(amounts) or 1))


def measure_parcg(A: Matrix, b: Vector, keywords: dict[str, Any]) -> dict[str, Any]:
    Solver(A, **keywords).solve(b, maxiter=2)
    result = Solver(A, **keywords).solve(b)
    timings = A.rows.mpi.allgather(result.rank_timings)
    busy = [own["product"] + own["preconditioner"] for own in timings]
    solving = sum(own["solve"] for own in timings)
    return _loads(Renumbering(A, keywords.get("partition"), False).current()) | {
        "converged": result.converged,
        "reason": result.reason.value,
        "preconditioner": result.preconditioner,
        "iterations": result.iterations,
        "relative_residual": result.relative_residual,
        "setup": result.timings["setup"],
        "solve": result.timings["solve"],
        "shares": {part: sum(own[part] for own in timings) / solving for part in PARTS},
        "time_imbalance": _imbalance(busy),
    }


def measure_petsc(A: Matrix, b: Vector, keywords: dict[str, Any]) -> dict[str, Any]:
    """On the same split as parcg, in the AIJ format. Converged is judged by the true residual."""
    mpi = A.rows.mpi
    with mpi.together():
        from parcg.petsc.peer import options_like, solve_with_petsc
    renumbering = Renumbering(A, keywords.get("partition"), False)
    working, b = wrapped(renumbering.current(with_modes=True)), renumbering.inward(b)
    # This refuses what parcg would, and shows what "auto" ends with.
    is_open = "auto" in (keywords["method"], keywords["preconditioner"])
    ours = Solver(A, **keywords).solve(renumbering.outward(b), maxiter=None if is_open else 0)
    options = options_like(ours, keywords)
    limit = keywords["maxiter"] or 10**6  # PETSc's own, 10,000, would cut a large study short
    result = solve_with_petsc(working.to_petsc(), b, options, rtol=keywords["rtol"], maxiter=limit)
    residual = working.rows.norm(b - working @ result.x) / working.rows.norm(b)
    return _loads(working.operator) | {
        "converged": residual <= keywords["rtol"] or (ours.method == "cgls" and result.converged),
        "reason": result.reason,
        "options": options,
        "iterations": result.iterations,
        "relative_residual": residual,
        "setup": mpi.max(result.setup_seconds),
        "solve": mpi.max(result.solve_seconds),
    }
