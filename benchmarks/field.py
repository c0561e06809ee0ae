"""parcg's defaults against PETSc, hypre and MUMPS on realistic problems. Run it under mpiexec.

The time runs from local CSR arrays to the solution, for a random b and a true relative residual of 1e-6. Each
solver is told what is known: the block size, the coordinates of a solid, the gradient of edge elements.
"""

import argparse
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import peer
import scipy.sparse as sp
from field_problems import PROBLEMS, Problem, load
from memory import forget_peak, megabytes
from results import Row, record
from speed import COMM, slowest

import parcg
from parcg.petsc.library import PETSc

Outcome = tuple[np.ndarray, Row]
RTOL, MOST_ITERATIONS, REPEATS = 1e-6, 2000, 3
LONG = 5.0  # seconds, from which a peer runs only once
_BOOMER = "-pc_hypre_boomeramg_"
_HMIS = f"hypre {_BOOMER}coarsen_type HMIS {_BOOMER}interp_type ext+i {_BOOMER}P_max 4"
# hypre's own default smoother, one sweep each way. PETSc's default for it is a symmetric sweep each way.
_L1 = f"{_BOOMER}relax_type_down l1-Gauss-Seidel {_BOOMER}relax_type_up backward-l1-Gauss-Seidel"
PEERS = {
    "BoomerAMG": "hypre",
    "BoomerAMG, HMIS": f"{_HMIS} {_BOOMER}strong_threshold 0.5",
    "BoomerAMG, HMIS, ℓ1": f"{_HMIS} {_BOOMER}strong_threshold 0.5 {_L1}",
    "BoomerAMG, aggressive": f"{_HMIS} {_BOOMER}agg_nl 1",
    "BoomerAMG, aggressive, ℓ1": f"{_HMIS} {_BOOMER}agg_nl 1 {_L1}",
    "GAMG": "gamg",
    "GAMG, threshold": "gamg -pc_gamg_threshold 0.03",
    "GAMG, SOR": "gamg -mg_levels_ksp_type richardson -mg_levels_pc_type sor -mg_levels_ksp_max_it 1",
    "ICC": "bjacobi -sub_pc_type icc",
    "Jacobi": "jacobi",
    "AMS": "hypre -pc_hypre_type ams",
    "MUMPS": "cholesky -pc_factor_mat_solver_type mumps",
}
# The fastest on each problem, and any that came close. Trying all takes hours: see --peers.
FASTEST = {
    "BoomerAMG, aggressive, ℓ1": "linear as-meshed quadratic penalty spectral reservoir",
    "BoomerAMG, HMIS, ℓ1": "rotated reservoir discontinuous network",
    "BoomerAMG, HMIS": "discontinuous",
    "GAMG": "bracket",
    "ICC": "boundary-layer",
    "Jacobi": "short-step",
    "AMS": "eddy",
    "MUMPS": "bracket bare-bracket rubber thin lattice plate",
}
OWN_CHOICES = {
    "plate": ["amg", "direct"],
    "short-step": ["jacobi"],
    "eddy": [],
}  # and else the other of IC and AMG


def own(n: int, block: int = 1) -> slice:
    return slice(*(n // block * k // COMM.size * block for k in (COMM.rank, COMM.rank + 1)))


def clock() -> float:
    COMM.Barrier()
    return float(COMM.bcast(perf_counter()))


def peak_of(run: Callable[[], Outcome], key: str) -> Outcome:
    """With the largest rank's peak memory above what it held before, which includes the CSR arrays."""
    forget_peak()
    before = megabytes("VmRSS")
    x, row = run()
    return x, row | {key: slowest(megabytes("VmHWM") - before)}


def with_parcg(problem: Problem, rows: sp.csr_matrix, b: np.ndarray, **keywords: Any) -> Outcome:
    block, n = int(problem.get("block_size", 1)), rows.shape[1]
    started = clock()
    A = parcg.Matrix.from_local(rows, block_size=block)
    if block > 1:
        A.coordinates = problem["coordinates"][own(n // block)]
    keywords = {"rtol": RTOL, "maxiter": MOST_ITERATIONS} | keywords
    if "gradient" in problem:
        G = parcg.Matrix.from_local(problem["gradient"][own(n)])
        vertices = problem["vertices"][G.columns.start : G.columns.stop]
        keywords["preconditioner"] = parcg.preconditioners.AMS(G, vertices)
    result = parcg.solve(A, b, check=False, **keywords)
    return result.x, {
        "choice": result.preconditioner,
        "iterations": result.iterations,
        "seconds": clock() - started,
        "converged": result.converged,
        "complexity": float(result.hierarchy.split()[-1]) if result.hierarchy else None,
    }


def with_petsc(
    problem: Problem, rows: sp.csr_matrix, b: np.ndarray, name: str, method: str = "cg"
) -> Outcome:
    block, n = int(problem.get("block_size", 1)), rows.shape[1]
    for option in PETSc.Options().getAll():  # in 3.18, `clear` keeps them
        PETSc.Options().delValue(option)
    PETSc.Options().insertString(f"-ksp_type {method} -ksp_norm_type unpreconditioned -pc_type {PEERS[name]}")
    started = clock()
    A = PETSc.Mat().createAIJ(((len(b), n),) * 2, bsize=block, csr=(rows.indptr, rows.indices, rows.data))
    A.assemble()
    A.setOption(A.Option.SPD, method == "cg")
    (x, rhs), ksp = A.createVecs(), PETSc.KSP().create()
    if block > 1:
        x.array[:] = problem["coordinates"][own(n // block)].ravel()
        A.setNearNullSpace(PETSc.NullSpace().createRigidBody(x))
    rhs.array[:] = b
    ksp.setOperators(A)
    ksp.setFromOptions()
    if name == "AMS":
        G, vertices = problem["gradient"][own(n)], problem["vertices"][own(len(problem["vertices"]))]
        sizes = (len(b), n), (len(vertices), G.shape[1])
        ksp.pc.setHYPREDiscreteGradient(PETSc.Mat().createAIJ(sizes, csr=(G.indptr, G.indices, G.data)))
        ksp.pc.setCoordinates(vertices)
    ksp.setTolerances(RTOL, 0, 1e30, MOST_ITERATIONS)
    ksp.solve(rhs, x)
    outcome = x.array.copy(), {"peer": name, "peer_iterations": ksp.its, "peer_seconds": clock() - started}
    for made in (ksp, A):
        made.destroy()
    return outcome


def split(problem: Problem) -> tuple[sp.csr_matrix, np.ndarray, Callable[[np.ndarray], float]]:
    """Takes A out. Returns this rank's rows and b, and what gives an x's true relative residual."""
    A = problem.pop("A")
    whole_b, mine = (
        np.random.default_rng(0).standard_normal(A.shape[0]),
        own(A.shape[0], int(problem.get("block_size", 1))),
    )
    rows, b = sp.csr_matrix(A[mine]), whole_b[mine]

    def residual(x: np.ndarray) -> float:
        r = b - rows @ np.concatenate(COMM.allgather(x))
        return float(np.sqrt(COMM.allreduce(r @ r)) / np.linalg.norm(whole_b))

    return rows, b, residual


def race(case: str, peers: list[str] | None) -> Row:
    rows, b, residual = split(problem := load(case))

    def median(outcomes: list[Outcome], key: str) -> Outcome:
        return sorted(outcomes, key=lambda outcome: outcome[1][key])[len(outcomes) // 2]

    solve = partial(with_parcg, problem, rows, b)
    solve()  # compiles
    ours: list[Outcome] = []
    theirs: dict[str, list[Outcome]] = {
        name: [] for name in peers or [name for name in PEERS if case in FASTEST.get(name, "").split()]
    }
    for _ in range(REPEATS):
        ours.append(peak_of(solve, "megabytes"))
        for name, runs in theirs.items():
            if not runs or runs[0][1]["peer_seconds"] < LONG:
                runs.append(peak_of(partial(with_petsc, problem, rows, b, name), "peer_megabytes"))
    x, row = median(ours, "seconds")
    solved = (
        each
        for y, each in (median(runs, "peer_seconds") for runs in theirs.values())
        if residual(y) <= 2 * RTOL
    )
    best = min(solved, key=lambda each: each["peer_seconds"])
    others = OWN_CHOICES.get(case, ["ic" if row["choice"] == "amg" else "amg"])
    explicit = min([row["seconds"], *(time_within(solve, name, row["seconds"]) for name in others)])
    return {
        "problem": case,
        "rows": rows.shape[1],
        "residual": residual(x),
        **row,
        "best_own_seconds": explicit,
        **best,
    }


def time_within(solve: Callable[..., Outcome], preconditioner: str, limit: float) -> float:
    """The time with an explicit choice, or infinity once that is past the `limit`."""

    def watch(state: object) -> None:
        if COMM.bcast(perf_counter()) - started > limit:
            raise TimeoutError

    solve(preconditioner=preconditioner, maxiter=1)  # compiles
    started = clock()
    try:
        row = solve(preconditioner=preconditioner, callback=watch)[1]
    except TimeoutError:
        return np.inf
    return float(row["seconds"]) if row["converged"] else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="+", choices=PEERS, help="default: the fastest on each problem")
    parser.add_argument("--entry", default="field", help="the entry of the data file that gets the rows")
    arguments = parser.parse_args()
    record(arguments.entry, (race(case, arguments.peers) for case in arguments.problems), peer.VERSIONS)


if __name__ == "__main__":
    main()
