"""What one run of a study measures. A short solve comes first, so that no time includes compilation."""

import os
from collections import Counter
from typing import Any

from parcg.arrays import Vector
from parcg.matrix.matrix import Matrix, wrapped
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.communicator import Communicator
from parcg.parallel.mpi import MPI
from parcg.solver.renumbering import Renumbering
from parcg.solver.solver import Solver
from parcg.study.summary import PARTS


def placement(mpi: Communicator) -> dict[str, Any]:
    """On rank 0 the nodes, and whether any has more ranks than they have cores between them."""
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    with mpi.on_node() as node:
        ranks, is_first, cores = node.size, node.rank == 0, node.allreduce(mine, op=MPI.BOR)
    nodes = mpi.comm.reduce(Counter({MPI.Get_processor_name(): ranks} if is_first else {}))
    return {"nodes": dict(nodes or {}), "oversubscribed": mpi.any(ranks > len(cores))}


def spread_of(amount: float, mpi: Communicator) -> dict[str, Any]:
    least, most = mpi.ends(amount)
    return {"min": least, "mean": mpi.sums(amount)[0] / mpi.size, "max": most}


def _loads(matrix: Any) -> dict[str, Any]:
    assert isinstance(matrix, ParMatrix)
    load, mpi = matrix.load(), matrix.rows.mpi
    most = {f"most_{name}": mpi.max(load[name]) for name in ("halo", "neighbours")}
    entries = {"entries": mpi.total(matrix.entries), "entry_imbalance": _imbalance(matrix.entries, mpi)}
    return {"rows": matrix.rows.size, **entries, **most}


def _imbalance(amount: float, mpi: Communicator) -> float:
    spread = spread_of(amount, mpi)
    return float(spread["max"] / (spread["mean"] or 1))


def measure_parcg(A: Matrix, b: Vector, keywords: dict[str, Any]) -> dict[str, Any]:
    Solver(A, **keywords).solve(b, maxiter=2)
    result = Solver(A, **keywords).solve(b)
    own, mpi = result.rank_timings, A.rows.mpi
    solving, *parts = mpi.sums(*(own[part] for part in ("solve", *PARTS)))
    return _loads(
        Renumbering(A, keywords.get("partition"), False, keywords.get("preconditioner")).current()
    ) | {
        "converged": result.converged,
        "reason": result.reason.value,
        "preconditioner": result.preconditioner,
        "iterations": result.iterations,
        "relative_residual": result.relative_residual,
        "setup": result.timings["setup"],
        "solve": result.timings["solve"],
        "shares": {part: seconds / solving for part, seconds in zip(PARTS, parts, strict=True)},
        "time_imbalance": _imbalance(own["product"] + own["preconditioner"], mpi),
    }


def measure_petsc(A: Matrix, b: Vector, keywords: dict[str, Any]) -> dict[str, Any]:
    """On the same split as parcg, in the AIJ format. Converged is judged by the true residual."""
    mpi = A.rows.mpi
    with mpi.together():
        from parcg.petsc.convert import to_petsc
        from parcg.petsc.peer import options_like, solve_with_petsc
    renumbering = Renumbering(A, keywords.get("partition"), False, keywords.get("preconditioner"))
    working, b = wrapped(renumbering.current(with_modes=True)), renumbering.inward(b)
    # This refuses what parcg would, and shows what "auto" ends with.
    is_open = "auto" in (keywords["method"], keywords["preconditioner"])
    ours = Solver(A, **keywords).solve(renumbering.outward(b), maxiter=None if is_open else 0)
    options = options_like(ours, keywords)
    limit = keywords["maxiter"] or 10**6  # PETSc's own, 10,000, would cut a large study short
    mat = to_petsc(working, whole_diagonal=True)
    result = solve_with_petsc(mat, b, options, rtol=keywords["rtol"], maxiter=limit)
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
