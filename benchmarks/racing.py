"""What the races on realistic problems share: each side's timed solve, and the true residual."""

import ctypes
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from field_problems import Problem
from results import Row
from speed import COMM

import parcg
from parcg.petsc.library import PETSc

Outcome = tuple[np.ndarray, Row]
RTOL, MOST_ITERATIONS, REPEATS = 1e-6, 2000, 3
LONG = 5.0  # seconds, from which a peer runs only once
# hypre's own default smoother, one sweep each way. PETSc's default for it is a symmetric sweep each way.
L1 = {"relax_type_down": "l1-Gauss-Seidel", "relax_type_up": "backward-l1-Gauss-Seidel"}
_PRELOADED = ctypes.CDLL(None)


def boomeramg(prefix: str = "", **options: object) -> str:
    """What follows -pc_type for BoomerAMG with HMIS coarsening, and these further options."""
    options = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4} | options
    return " ".join(
        ["hypre", *(f"-{prefix}pc_hypre_boomeramg_{key} {value}" for key, value in options.items())]
    )


def own(n: int, block: int = 1) -> slice:
    return slice(*(n // block * k // COMM.size * block for k in (COMM.rank, COMM.rank + 1)))


def numbers_of(rows: sp.csr_matrix, block: int = 1) -> slice:
    """The global numbers of these rows, or of their nodes. Collective."""
    start = COMM.exscan(rows.shape[0]) or 0
    return slice(start // block, (start + rows.shape[0]) // block)


class Counts(ctypes.Structure):
    """A rank's totals so far on the simulated cluster: see cluster_clock.c."""

    _fields_ = [
        (name, ctypes.c_double) for name in ("now", "busy", "messages", "bytes", "collectives", "unmatched")
    ]


def counts() -> Counts:
    found = Counts()
    _PRELOADED.cluster_clock(ctypes.byref(found))
    return found


def clock() -> float:
    COMM.Barrier()
    return float(COMM.bcast(counts().now if hasattr(_PRELOADED, "cluster_clock") else perf_counter()))


def timed_solve(
    problem: Problem, rows: sp.csr_matrix, b: np.ndarray, **keywords: Any
) -> tuple[parcg.Result, float]:
    """parcg's result and its seconds. It is told the fields only where there are three or more."""
    block, n = int(problem.get("block_size", 1)), rows.shape[1]
    mine, nodes = numbers_of(rows), numbers_of(rows, block)
    has_many_fields = np.max(problem.get("fields", 0)) > 1
    started = clock()
    A = parcg.Matrix.from_local(rows, block_size=block)
    if block > 1 and "coordinates" in problem:
        A.coordinates = problem["coordinates"][nodes]
    if has_many_fields:
        A.fields = problem["fields"][mine]
    keywords = {"rtol": RTOL, "maxiter": MOST_ITERATIONS} | keywords
    if "gradient" in problem:
        G = parcg.Matrix.from_local(problem["gradient"][own(n)])
        vertices = problem["vertices"][G.columns.start : G.columns.stop]
        keywords["preconditioner"] = parcg.preconditioners.AMS(G, vertices)
    result = parcg.solve(A, b, check=False, **keywords)
    return result, clock() - started


def with_parcg(problem: Problem, rows: sp.csr_matrix, b: np.ndarray, **keywords: Any) -> Outcome:
    result, seconds = timed_solve(problem, rows, b, **keywords)
    return result.x, {
        "choice": result.preconditioner,
        "iterations": result.iterations,
        "seconds": seconds,
        "converged": result.converged,
        "complexity": float(result.hierarchy.split()[-1]) if result.hierarchy else None,
    }


def with_petsc(
    problem: Problem, rows: sp.csr_matrix, b: np.ndarray, name: str, pc: str, method: str = "cg"
) -> Outcome:
    """`pc` is what follows -pc_type, and `method` what follows -ksp_type."""
    block, n = int(problem.get("block_size", 1)), rows.shape[1]
    for option in PETSc.Options().getAll():  # in 3.18, `clear` keeps them
        PETSc.Options().delValue(option)
    PETSc.Options().insertString(f"-ksp_type {method} -ksp_norm_type unpreconditioned -pc_type {pc}")
    mine, nodes = numbers_of(rows), numbers_of(rows, block)
    started = clock()
    A = PETSc.Mat().createAIJ(((len(b), n),) * 2, bsize=block, csr=(rows.indptr, rows.indices, rows.data))
    A.assemble()
    A.setOption(A.Option.SPD, method == "cg")
    if pc.startswith("cholesky"):
        A.setOption(A.Option.SYMMETRIC, True)
    (x, rhs), ksp = A.createVecs(), PETSc.KSP().create()
    if block > 1 and np.shape(problem.get("coordinates", 0))[1:] == (block,):
        x.array[:] = problem["coordinates"][nodes].ravel()
        A.setNearNullSpace(PETSc.NullSpace().createRigidBody(x))
    rhs.array[:] = b
    ksp.setOperators(A)
    ksp.setFromOptions()
    if pc.startswith("fieldsplit"):
        fields, count = problem["fields"][mine], problem["fields"].max() + 1
        if "pc_fieldsplit_type schur" in pc:  # any further field goes with the first
            fields, count = fields == 1, 2
        places = (mine.start + np.flatnonzero(fields == k).astype(PETSc.IntType) for k in range(count))
        ksp.pc.setFieldSplitIS(*((str(k), PETSc.IS().createGeneral(each)) for k, each in enumerate(places)))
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
    return with_load(sp.csr_matrix(A[own(A.shape[0], int(problem.get("block_size", 1)))]), problem.get("b"))


def with_load(
    rows: sp.csr_matrix, whole_b: np.ndarray | None = None
) -> tuple[sp.csr_matrix, np.ndarray, Callable[[np.ndarray], float]]:
    """`split`, for rows that are divided already. By default, b is random."""
    whole_b = np.random.default_rng(0).standard_normal(rows.shape[1]) if whole_b is None else whole_b
    b, size = whole_b[numbers_of(rows)].copy(), np.linalg.norm(whole_b)

    def residual(x: np.ndarray) -> float:
        r = b - rows @ np.concatenate(COMM.allgather(x))
        return float(np.sqrt(COMM.allreduce(r @ r)) / size)

    return rows, b, residual


def median(outcomes: list[Outcome], key: str) -> Outcome:
    return sorted(outcomes, key=lambda outcome: outcome[1][key])[len(outcomes) // 2]


def in_turn(
    ours: Callable[[], Outcome],
    peers: dict[str, Callable[[], Outcome]],
    residual: Callable[[np.ndarray], float],
    repeats: int = REPEATS,
) -> tuple[Outcome, Outcome | None]:
    """The medians of alternating runs: parcg's, and that of the fastest peer that solves, if any does."""
    mine: list[Outcome] = []
    theirs: dict[str, list[Outcome]] = {name: [] for name in peers}
    for _ in range(repeats):
        mine.append(ours())
        for name, runs in theirs.items():
            if not runs or runs[0][1]["peer_seconds"] < LONG:
                runs.append(peers[name]())
    medians = (median(runs, "peer_seconds") for runs in theirs.values())
    solved = [(x, row) for x, row in medians if residual(x) <= 2 * RTOL]
    return median(mine, "seconds"), min(solved, key=lambda each: each[1]["peer_seconds"], default=None)
