"""The bytes that an iteration must move, and their rate beside a STREAM triad. Run it under mpiexec."""

from statistics import median
from time import perf_counter
from typing import Any

import numba
import numpy as np
import problems
from speed import COMM, say, slowest

import parcg

TRIAD_LENGTH = 20_000_000  # on each rank: far more than any cache holds


@numba.njit
def triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for i in range(len(a)):
        a[i] = b[i] + 3.0 * c[i]


def triad_rate(arrays: np.ndarray) -> float:
    """Bytes a second on all ranks, counted as STREAM does: 24 an entry. The best of five."""
    seconds = []
    for _ in range(5):
        COMM.Barrier()
        started = perf_counter()
        triad(*arrays)
        seconds.append(slowest(perf_counter() - started))
    return COMM.size * arrays.nbytes / min(seconds)


def bytes_an_iteration(A: Any, solver: Any) -> int:
    """Each array once for each sweep that reads it, and once more if that sweep writes it."""
    par, inverse = A.operator, solver._preconditioner
    vector = par.diagonal.nbytes
    # The product reads the diagonal, and reads and writes x, p and z.
    moved = sum(a.nbytes for a in (*par.diagonal_block.triangle.arrays, *par.offdiagonal_block)) + 7 * vector
    if hasattr(inverse, "divisors"):  # Jacobi reads the diagonal, and reads and writes r and z
        return int(COMM.allreduce(moved + 5 * vector))
    # Both of IC's solves read a factor and the scale, and read and write z; the first also r.
    factors = [a for solve in (inverse.factor.forward, inverse.factor.backward) for a in solve.args]
    moved += sum(a.nbytes for a in factors if isinstance(a, np.ndarray))
    return int(COMM.allreduce(moved + 2 * inverse.scale.nbytes + 6 * vector))


say(f"\n{COMM.size} rank(s)\n")
say("| problem | preconditioner | MB an iteration | ms | GB/s | triad, GB/s | share of the triad |")
say("|---|---|--:|--:|--:|--:|--:|")
arrays = np.ones((3, TRIAD_LENGTH))
for problem in ("diffusion", "tetrahedra", "elasticity", "delaunay"):
    rows, b = problems.load(problem, COMM.rank, COMM.size)
    A = parcg.Matrix.from_local(rows)
    for preconditioner in ("jacobi", "ic"):
        solver = parcg.Solver(A, preconditioner=preconditioner)
        rounds = [(solver.solve(b), triad_rate(arrays)) for _ in range(4)][1:]  # the first may compile
        seconds = median(result.timings["solve"] / result.iterations for result, _ in rounds)
        moved, limit = bytes_an_iteration(A, solver), median(rate for _, rate in rounds)
        say(
            f"| {problem} | {preconditioner} | {moved / 1e6:.0f} | {1e3 * seconds:.2f} "
            f"| {moved / seconds / 1e9:.1f} | {limit / 1e9:.1f} | {moved / seconds / limit:.0%} |"
        )
