"""Measure the costs in `parcg.auto`'s table, and show each beside the table's. Run it under mpiexec.

A cost is fitted as fixed + per-nonzero from a small and a large problem, and divided by the unit: the time
of an iteration of CG with IC, per nonzero on a rank.
"""

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI
from results import Row, record
from scipy.optimize import nnls

import parcg
from parcg import gallery
from parcg.auto import factorisation
from parcg.auto.candidates import TABLE
from parcg.matrix.structure import separator_size
from parcg.parallel.noise import random_vector
from parcg.preconditioners.direct import GatheredLU

COMM, REPEATS = MPI.COMM_WORLD, 5


def set_up_seconds(A: parcg.Matrix, **keywords: Any) -> float:
    b = random_vector(A.rows)
    return min(parcg.solve(A, b, maxiter=1, check=False, **keywords).timings["setup"] for _ in range(REPEATS))


def iteration_seconds(A: parcg.Matrix, counts: tuple[int, int] = (2, 14), **keywords: Any) -> float:
    """The difference of two solves leaves out the checks at either end."""
    solver, b = parcg.Solver(A, rtol=0, check=False, **keywords), random_vector(A.rows)
    short, long = (
        min(solver.solve(b, maxiter=count).timings["solve"] for _ in range(REPEATS)) for count in counts
    )
    return (long - short) / (counts[1] - counts[0])


def fitted(seconds: Callable[..., float], *matrices: parcg.Matrix, **keywords: Any) -> list[float]:
    """The seconds per nonzero on a rank, and the fixed seconds."""
    times = [seconds(A, **keywords) for A in matrices]
    return list(np.polyfit([A.nnz / COMM.size for A in matrices], times, 1))


def direct_costs() -> tuple[list[float], float]:
    """The seconds of a direct solve: fixed, per nonzero, per flop and per fill; and flops per separator³."""
    terms, ratios = [], []
    planes = [gallery.diffusion2d(side) for side in (20, 100, 300)]
    for A in planes + [gallery.diffusion3d(side) for side in (12, 20, 28)]:
        started = perf_counter()
        gathered = GatheredLU(A.operator, 1.0)
        fill, flops = gathered.work
        gathered.factorised()
        seconds = COMM.bcast(perf_counter() - started)
        terms.append(np.array([1, A.nnz, flops, fill]) / seconds)  # so that relative errors are fitted
        ratios.append(flops / separator_size(A.operator) ** 3)
    return list(nnls(np.array(terms), np.ones(len(terms)))[0]), float(np.median(ratios))


def measure() -> Iterator[Row]:
    matrices = gallery.diffusion3d(16), gallery.diffusion3d(64)
    unit, _ = fitted(iteration_seconds, *matrices, preconditioner="ic")
    table = {str(each.options): each for each in TABLE}
    for name in ("jacobi", "ic", "amg"):
        for part, seconds in (("set_up", set_up_seconds), ("iteration", iteration_seconds)):
            per_entry, fixed = fitted(seconds, *matrices, preconditioner=name)
            work = getattr(table[name], part)
            yield {
                "cost": f"{name}, {part}, per entry",
                "measured": per_entry / unit,
                "model": work.per_entry,
            }
            yield {"cost": f"{name}, {part}, fixed", "measured": fixed / unit, "model": work.fixed}
    direct_costs()  # loads SuperLU and the kernels
    (fixed, *others), flops_per_cube = direct_costs()
    yield {"cost": "direct, fixed", "measured": fixed / unit, "model": table["direct"].set_up.fixed}
    values = *(each / unit for each in others), flops_per_cube
    for name, value in zip(("ORDERING", "FLOP", "FILL", "FLOPS_PER_CUBED_SEPARATOR"), values, strict=True):
        yield {"cost": name, "measured": value, "model": getattr(factorisation, name)}


record("costs", measure())
