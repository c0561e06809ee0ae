"""AMG as a problem grows or gets harder, with IC beside it. Run it under mpiexec."""

from time import perf_counter

from memory import forget_peak, megabytes
from results import Row, record
from speed import COMM, slowest

import parcg
from parcg.parallel.noise import random_vector

CASES: list[tuple[str, int, dict[str, float]]] = [
    *(("diffusion3d", n, {}) for n in (32, 74, 160)),
    *(("diffusion2d", n, {}) for n in (128, 320, 648, 2048)),
    ("diffusion3d", 100, {"anisotropy": 1e3}),
    ("diffusion3d", 100, {"contrast": 1e6}),
    ("diffusion2d", 1000, {"anisotropy": 1e3}),
    ("diffusion2d", 1000, {"contrast": 1e6}),
    *(("elasticity3d", n, {}) for n in (16, 32, 48)),
]


def timed(A: parcg.Matrix, preconditioner: str) -> tuple[float, float, parcg.Result]:
    """The lesser time of two runs, the peak memory above the matrix, and the result."""
    runs, b = [], random_vector(A.rows)
    for _ in range(2):
        forget_peak()
        idle, started = megabytes("VmRSS"), perf_counter()
        result = parcg.solve(A, b, preconditioner=preconditioner)
        runs.append((slowest(perf_counter() - started), slowest(megabytes("VmHWM") - idle)))
    return *min(runs), result


def measure(name: str, n: int, options: dict[str, float]) -> Row:
    A = getattr(parcg.gallery, name)(n, **options)
    (seconds, peak, result), rows = timed(A, "amg"), A.shape[0]
    return {
        "problem": ",".join([f"{name}:{n}", *(f"{option}={value:g}" for option, value in options.items())]),
        "rows": rows,
        "iterations": result.iterations,
        "complexity": float(str(result.hierarchy).split()[-1]),
        "microseconds_per_row": 1e6 * seconds / rows,
        "bytes_per_row": 1e6 * peak * COMM.size / rows,
        "amg": seconds,
        "ic": timed(A, "ic")[0] if rows < 500_000 else None,
    }


record("multigrid", (measure(*case) for case in CASES))
