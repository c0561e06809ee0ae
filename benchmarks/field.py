"""parcg's defaults against PETSc, hypre and MUMPS on realistic problems. Run it under mpiexec.

The time runs from local CSR arrays to the solution, for a random b and a true relative residual of 1e-6. Each
solver is told what is known: the block size, the coordinates of a solid, the gradient of edge elements.
"""

import argparse
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np
import peer
import scipy.sparse as sp
from field_problems import PROBLEMS, Problem, load
from results import Row, record
from speed import COMM

import parcg
from parcg.petsc.library import PETSc

RTOL, MOST_ITERATIONS = 1e-6, 2000
_BOOMER = "-pc_hypre_boomeramg_"
_HMIS = f"hypre {_BOOMER}coarsen_type HMIS {_BOOMER}interp_type ext+i {_BOOMER}P_max 4"
PEERS = {
    "BoomerAMG": "hypre",
    "BoomerAMG, HMIS": f"{_HMIS} {_BOOMER}strong_threshold 0.5",
    "BoomerAMG, aggressive": f"{_HMIS} {_BOOMER}agg_nl 1",
    "GAMG": "gamg",
    "ICC": "bjacobi -sub_pc_type icc",
    "Jacobi": "jacobi",
    "AMS": "hypre -pc_hypre_type ams",
    "MUMPS": "cholesky -pc_factor_mat_solver_type mumps",
}
# The fastest of up to four that were tried on each problem. Trying all takes hours: see --all-peers.
FASTEST = {
    "BoomerAMG, aggressive": "linear as-meshed quadratic spectral reservoir",
    "BoomerAMG, HMIS": "rotated discontinuous network",
    "GAMG": "penalty",
    "ICC": "boundary-layer",
    "Jacobi": "short-step",
    "AMS": "eddy",
    "MUMPS": "bracket bare-bracket rubber thin lattice plate",
}


def own(n: int, block: int = 1) -> slice:
    return slice(*(n // block * k // COMM.size * block for k in (COMM.rank, COMM.rank + 1)))


def clock() -> float:
    COMM.Barrier()
    return float(COMM.bcast(perf_counter()))


def with_parcg(problem: Problem, rows: sp.csr_matrix, b: np.ndarray) -> tuple[np.ndarray, Row]:
    block, n = int(problem.get("block_size", 1)), rows.shape[1]
    started = clock()
    A = parcg.Matrix.from_local(rows, block_size=block)
    if block > 1:
        A.coordinates = problem["coordinates"][own(n // block)]
    keywords: dict[str, Any] = {"rtol": RTOL, "maxiter": MOST_ITERATIONS}
    if "gradient" in problem:
        G = parcg.Matrix.from_local(problem["gradient"][own(n)])
        vertices = problem["vertices"][G.columns.start : G.columns.stop]
        keywords["preconditioner"] = parcg.preconditioners.AMS(G, vertices)
    result = parcg.solve(A, b, check=False, **keywords)
    return result.x, {
        "choice": result.preconditioner,
        "iterations": result.iterations,
        "seconds": clock() - started,
    }


def with_petsc(problem: Problem, rows: sp.csr_matrix, b: np.ndarray, name: str) -> tuple[np.ndarray, Row]:
    block, n = int(problem.get("block_size", 1)), rows.shape[1]
    PETSc.Options().clear()
    PETSc.Options().insertString(f"-ksp_type cg -ksp_norm_type unpreconditioned -pc_type {PEERS[name]}")
    started = clock()
    A = PETSc.Mat().createAIJ(((len(b), n),) * 2, bsize=block, csr=(rows.indptr, rows.indices, rows.data))
    A.assemble()
    A.setOption(A.Option.SPD, True)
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


def race(case: str, all_peers: bool) -> Row:
    problem = load(case)
    A = problem.pop("A")
    n, mine = A.shape[0], own(A.shape[0], int(problem.get("block_size", 1)))
    b, rows = np.random.default_rng(0).standard_normal(n), sp.csr_matrix(A[mine])
    del A

    def residual(x: np.ndarray) -> float:
        r = b[mine] - rows @ np.concatenate(COMM.allgather(x))
        return float(np.sqrt(COMM.allreduce(r @ r)) / np.linalg.norm(b))

    with_parcg(problem, rows, b[mine])  # compiles
    x, ours = with_parcg(problem, rows, b[mine])
    names = [name for name in PEERS if case in FASTEST.get(name, "").split() or (all_peers and name != "AMS")]
    theirs = (with_petsc(problem, rows, b[mine], name) for name in names)
    solved = [row for y, row in theirs if residual(y) <= 2 * RTOL]
    best = min(solved, key=lambda row: row["peer_seconds"])
    return {"problem": case, "rows": n, "residual": residual(x), **ours, **best}


def races() -> Iterator[Row]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--all-peers", action="store_true")
    arguments = parser.parse_args()
    return (race(case, arguments.all_peers) for case in arguments.problems)


if __name__ == "__main__":
    record("field", races(), peer.VERSIONS)
