"""What one run of a study measures. A short solve comes first, so that no time includes compilation."""

import os
from collections import Counter
from typing import Any

from parcg.arrays import Vector
from parcg.matrix.matrix import Matrix, wrapped
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.communicator import Communicator
from parcg.parallel.mpi import MPI
from parcg.parallel.noise import random_vector
from parcg.solver.renumbering import Renumbering
from parcg.solver.solver import Solver
from parcg.study.summary import PARTS


def placement(mpi: Communicator) -> dict[str, Any]:
    """The number of ranks on each node (on rank 0 only), and whether any node has more ranks than cores."""
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    with mpi.on_node() as node:
        ranks = node.size
        is_first = node.rank == 0
        cores = node.allreduce(mine, op=MPI.BOR)
    nodes = mpi.comm.reduce(Counter({MPI.Get_processor_name(): ranks} if is_first else {}))
    return {"nodes": dict(nodes or {}), "oversubscribed": mpi.any(ranks > len(cores))}


def spread_of(amount: float, mpi: Communicator) -> dict[str, Any]:
    """The minimum, mean and maximum of a number over the ranks. Collective."""
    least, most = mpi.ends(amount)
    return {"min": least, "mean": mpi.sums(amount)[0] / mpi.size, "max": most}


def _loads(matrix: Any) -> dict[str, Any]:
    assert isinstance(matrix, ParMatrix)
    load = matrix.load()
    mpi = matrix.rows.mpi
    most = {f"most_{name}": mpi.max(load[name]) for name in ("halo", "neighbours")}
    entries = {"entries": matrix.summary.entries, "entry_imbalance": _imbalance(matrix.entries, mpi)}
    return {"rows": matrix.rows.size, **entries, **most}


def _imbalance(amount: float, mpi: Communicator) -> float:
    spread = spread_of(amount, mpi)
    return float(spread["max"] / (spread["mean"] or 1))


def _load_kernels(A: Matrix, b: Vector, keywords: dict[str, Any]) -> None:
    """Those of the test on the error run only for an x whose residual passes."""
    solver, x = Solver(A, **keywords), random_vector(A.columns)
    solver.solve(b, maxiter=2)
    solver.solve((1 + 1e-14) * (A @ x), x, maxiter=0)


def measure_parcg(A: Matrix, b: Vector, keywords: dict[str, Any]) -> dict[str, Any]:
    _load_kernels(A, b, keywords)
    result = Solver(A, **keywords).solve(b)
    own = result.rank_timings
    mpi = A.rows.mpi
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
    """Run PETSc in AIJ format on parcg's row distribution. Convergence is judged by the true residual."""
    mpi = A.rows.mpi
    with mpi.together():
        from parcg.petsc.convert import to_petsc
        from parcg.petsc.peer import options_like, solve_with_petsc
    renumbering = Renumbering(A, keywords.get("partition"), False, keywords.get("preconditioner"))
    working = wrapped(renumbering.current(with_modes=True))
    b = renumbering.inward(b)
    # Run parcg first: it rejects invalid options, and shows which method and preconditioner "auto" ends with.
    is_automatic = "auto" in (keywords["method"], keywords["preconditioner"])
    ours = Solver(A, **keywords).solve(renumbering.outward(b), maxiter=None if is_automatic else 0)
    options = options_like(ours, keywords)
    limit = keywords["maxiter"] or 10**6  # PETSc's default of 10,000 would cut a large study short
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
