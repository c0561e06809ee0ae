"""AMG as a problem grows or gets harder, with IC beside it. Run it under mpiexec."""

from time import perf_counter

from memory import forget_peak, megabytes
from speed import COMM, say, slowest

import parcg
from parcg.parallel.noise import random_vector

CASES = [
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


say(f"\n{COMM.size} rank(s)\n")
say("| problem | rows | iterations | complexity | µs a row | bytes a row | AMG, s | IC, s |")
say("|---|--:|--:|--:|--:|--:|--:|--:|")
for name, n, options in CASES:
    A = getattr(parcg.gallery, name)(n, **options)
    (seconds, peak, result), rows = timed(A, "amg"), A.shape[0]
    with_ic = f"{timed(A, 'ic')[0]:.2f}" if rows < 500_000 else ""
    source = ",".join([f"{name}:{n}", *(f"{option}={value:g}" for option, value in options.items())])
    say(
        f"| `{source}` | {rows:,} | {result.iterations} | {str(result.hierarchy).split()[-1]} "
        f"| {1e6 * seconds / rows:.2f} | {1e6 * peak * COMM.size / rows:.0f} | {seconds:.2f} | {with_ic} |"
    )
