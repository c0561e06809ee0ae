"""The bytes that an iteration must move, and their rate beside a STREAM triad. Run it under mpiexec."""

from collections.abc import Iterator
from statistics import median
from time import perf_counter
from typing import Any

import numba
import numpy as np
import problems
from results import Row, record
from speed import COMM, slowest

import parcg

TRIAD_LENGTH = 20_000_000  # on each rank: far more than any cache holds


@numba.njit
def triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for i in range(len(a)):
        a[i] = b[i] + 3.0 * c[i]


def triad_rate(arrays: np.ndarray) -> float:
    """Bytes per second on all ranks, counted as STREAM does: 24 per entry. The best of five."""
    seconds = []
    for _ in range(5):
        COMM.Barrier()
        started = perf_counter()
        triad(*arrays)
        seconds.append(slowest(perf_counter() - started))
    return COMM.size * arrays.nbytes / min(seconds)


def bytes_per_iteration(A: Any, solver: Any) -> int:
    """Each array once for each sweep that reads it, and once more if that sweep writes it."""
    par, inverse = A.operator, solver.equation.policy.stage.M
    vector = par.diagonal.nbytes
    # The product reads the diagonal, and reads and writes x, p and z.
    moved = sum(a.nbytes for a in (*par.diagonal_block.triangle.arrays, *par.offdiagonal_block)) + 7 * vector
    if hasattr(inverse, "divisors"):  # Jacobi reads the diagonal, and reads and writes r and z
        return int(COMM.allreduce(moved + 5 * vector))
    # Both of IC's solves read a factor and the scale, and read and write z; the first also r.
    factors = [a for solve in (inverse.factor.forward, inverse.factor.backward) for a in solve.args]
    moved += sum(a.nbytes for a in factors if isinstance(a, np.ndarray))
    return int(COMM.allreduce(moved + 2 * inverse.scale.nbytes + 6 * vector))


def measure(arrays: np.ndarray) -> Iterator[Row]:
    for problem in ("diffusion", "tetrahedra", "elasticity", "delaunay"):
        rows, b = problems.load(problem, COMM.rank, COMM.size)
        A = parcg.Matrix.from_local(rows)
        for preconditioner in ("jacobi", "ic"):
            solver = parcg.Solver(A, preconditioner=preconditioner)
            rounds = [(solver.solve(b), triad_rate(arrays)) for _ in range(4)][1:]  # the first may compile
            seconds = median(result.timings["solve"] / result.iterations for result, _ in rounds)
            moved, limit = bytes_per_iteration(A, solver), median(rate for _, rate in rounds)
            yield {
                "problem": problem,
                "preconditioner": preconditioner,
                "megabytes": moved / 1e6,
                "milliseconds": 1e3 * seconds,
                "gb_per_s": moved / seconds / 1e9,
                "triad_gb_per_s": limit / 1e9,
                "fraction": moved / seconds / limit,
            }


record("bandwidth", measure(np.ones((3, TRIAD_LENGTH))))
