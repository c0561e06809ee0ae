"""Time parcg and PETSc in turn, from local CSR arrays to the solution. Run it under mpiexec."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import peer
import problems
import scipy.sparse as sp
from mpi4py import MPI
from results import Row, record

import parcg
from parcg.petsc.peer import solve_with_petsc

COMM = MPI.COMM_WORLD


class Timed(NamedTuple):
    setup: float
    solve: float
    iterations: int
    x: np.ndarray

    @property
    def total(self) -> float:
        return self.setup + self.solve


def slowest(seconds: float) -> float:
    return float(COMM.allreduce(seconds, op=MPI.MAX))


def run_parcg(rows: sp.csr_array, b: np.ndarray, points: np.ndarray | None = None, **keywords: Any) -> Timed:
    """`points` are the nodes of a problem of elasticity."""
    COMM.Barrier()
    started = perf_counter()
    A = parcg.Matrix.from_local(rows, 1 if points is None else points.shape[1])
    if points is not None and keywords["preconditioner"] == "amg":
        A.near_nullspace = parcg.preconditioners.rigid_body_modes(points)
    solver = parcg.Solver(A, **keywords)
    ready = perf_counter()
    result = solver.solve(b)
    finished = perf_counter()
    return Timed(slowest(ready - started), slowest(finished - ready), result.iterations, result.x)


def run_petsc(build: peer.Builder, b: np.ndarray, options: dict[str, Any], **keywords: Any) -> Timed:
    COMM.Barrier()
    mat, assembly = build()
    result = solve_with_petsc(mat, b, options, **keywords)
    mat.destroy()
    setup, solve = slowest(assembly + result.setup_seconds), slowest(result.solve_seconds)
    return Timed(setup, solve, result.iterations, result.x)


def best_format(builders: dict[str, peer.Builder], b: np.ndarray, options: dict, iterations: int) -> str:
    """The format for which short runs, taken in turn, promise the shortest whole solve."""
    promised: dict[str, list[float]] = {name: [] for name in builders}
    for _ in range(3):
        for name, build in builders.items():
            run = run_petsc(build, b, options, maxiter=30)
            promised[name].append(run.setup + run.solve / run.iterations * iterations)
    return min(promised, key=lambda name: median(promised[name]))


def in_turn(runners: dict[str, Callable[[], Timed]], repeats: int) -> dict[str, list[Timed]]:
    rounds = [[runner() for runner in runners.values()] for _ in range(repeats)]
    return dict(zip(runners, map(list, zip(*rounds, strict=True)), strict=True))


def compare(problem: str, method: str, preconditioner: str, repeats: int) -> Iterator[Row]:
    rows, b = problems.load(problem, COMM.rank, COMM.size)
    block_size = problems.BLOCK_SIZES.get(problem, 1)
    points = problems.coordinates(problem, first := COMM.exscan(len(b)) or 0, first + len(b))
    ours = partial(run_parcg, rows, b, points, method=method, preconditioner=preconditioner)
    iterations = ours().iterations  # this run also compiles the kernels
    names = peer.formats(preconditioner, block_size)
    builders = {name: peer.builder(name, rows, block_size, points) for name in names}
    if preconditioner != "amg":  # only the best plain format, and the best blocked one
        groups = ({n: builders[n] for n in names if ("blocked" in n) == blocked} for blocked in (False, True))
        options = peer.options("aij", method, preconditioner)
        names = [best_format(group, b, options, iterations) for group in groups if group]
    runners: dict[str, Callable[[], Timed]] = {"parcg": ours}
    for name in names:
        options = peer.options(name, method, preconditioner)
        runners[f"PETSc {name}"] = partial(run_petsc, builders[name], b, options)
    case = {"problem": problem, "method": method, "preconditioner": preconditioner}
    return report(case, rows, b, in_turn(runners, repeats))


def report(case: Row, rows: sp.csr_array, b: np.ndarray, runs: dict[str, list[Timed]]) -> Iterator[Row]:
    """A row of medians for each solver. A peer's `ratio` is its total time divided by parcg's."""
    ours = median(run.total for run in runs["parcg"])
    for name, timed in runs.items():
        r = b - rows @ np.concatenate(COMM.allgather(timed[-1].x))
        residual = np.sqrt(COMM.allreduce(r @ r) / COMM.allreduce(b @ b))
        row: Row = case | {"solver": name, "iterations": timed[-1].iterations, "residual": residual}
        row |= {part: median(getattr(t, part) for t in timed) for part in ("setup", "solve", "total")}
        yield row if name == "parcg" else row | {"ratio": row["total"] / ours}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entry", default="speed", help="its name in the data file")
    parser.add_argument("--problems", default="diffusion,tetrahedra,elasticity")
    parser.add_argument("--method", default="cg")
    parser.add_argument("--preconditioners", default="jacobi,ic")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    rows = (
        row
        for problem in arguments.problems.split(",")
        for preconditioner in arguments.preconditioners.split(",")
        for row in compare(problem, arguments.method, preconditioner, arguments.repeats)
    )
    record(arguments.entry, rows, peer.VERSIONS)


if __name__ == "__main__":
    main()
