"""Measure the first group of numbers in `parcg.auto.costs`, and show each beside the model's. Use mpiexec.

A cost is fitted as fixed + per-nonzero from a small and a large problem, and divided by the unit: the time
of an iteration of CG with IC, per nonzero on a rank.
"""

import math
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI
from results import Row, record
from scipy.optimize import nnls

import parcg
from parcg import gallery
from parcg.auto.costs import MODEL
from parcg.matrix.structure import separator_size
from parcg.parallel.noise import random_vector
from parcg.preconditioners.direct import GatheredLU

COMM, REPEATS = MPI.COMM_WORLD, 5


def quickest(A: parcg.Matrix, **keywords: Any) -> parcg.Result:
    results = (parcg.solve(A, random_vector(A.rows), check=False, **keywords) for _ in range(REPEATS))
    return min(results, key=total_seconds)


def total_seconds(result: parcg.Result) -> float:
    return result.timings["setup"] + result.timings["solve"]


def solve_seconds(A: parcg.Matrix, **keywords: Any) -> float:
    return total_seconds(quickest(A, **keywords))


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
    small, large, solid = gallery.diffusion3d(16), gallery.diffusion3d(64), gallery.elasticity3d(28)
    unit, overhead = fitted(iteration_seconds, small, large, preconditioner="ic")
    amg, amg_overhead = fitted(iteration_seconds, small, large, preconditioner="amg")
    amg_solve, amg_solve_overhead = fitted(solve_seconds, small, large, preconditioner="amg")
    gmres, _ = fitted(iteration_seconds, small, large, method="gmres", preconditioner="ilu", counts=(30, 60))
    block_iteration = iteration_seconds(solid, preconditioner="amg")
    direct_costs()  # loads SuperLU and the kernels
    (direct_overhead, ordering, flop, fill), flops_per_cube = direct_costs()
    seconds = {
        "iteration_overhead": overhead,
        "amg_iteration": amg,
        "amg_block_iteration": block_iteration * COMM.size / solid.nnz,
        "amg_iteration_overhead": amg_overhead,
        "amg_solve": amg_solve,
        "amg_solve_overhead": amg_solve_overhead,
        "unsymmetric_surcharge": gmres - unit,
        "direct_overhead": direct_overhead,
        "direct_ordering": ordering,
        "direct_flop": flop,
        "direct_fill": fill,
    }
    cycles = quickest(large, preconditioner="amg")
    measured = {name: value / unit for name, value in seconds.items()} | {
        "amg_iterations_per_digit": (cycles.iterations - 1) / -math.log10(cycles.relative_residual),
        "flops_per_cubed_separator": flops_per_cube,
    }
    for name, value in measured.items():
        yield {"cost": name, "measured": value, "model": getattr(MODEL, name), "unit_seconds": unit}


record("costs", measure())
