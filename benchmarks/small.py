"""The limit of strong scaling: few rows per rank, where Python's overhead shows. Run it under mpiexec."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

import peer
from results import Row, record
from speed import COMM, Timed, in_turn, run_parcg, run_petsc

from parcg import gallery
from parcg.parallel.noise import random_vector

REPEATS = 101


def measure() -> Iterator[Row]:
    for sides in ((20, 20, 25 * COMM.size), (10, 10, 10 * COMM.size)):
        A = gallery.diffusion3d(sides)
        rows, b = A.to_local(), random_vector(A.rows)
        for preconditioner in ("jacobi", "ic", "amg"):
            runners: dict[str, Callable[[], Timed]] = {
                "parcg": partial(run_parcg, rows, b, preconditioner=preconditioner)
            }
            names = peer.formats(preconditioner, 1)
            for name in names[-1:] if preconditioner == "amg" else names:  # BoomerAMG, if there is hypre
                options = peer.options(name, "cg", preconditioner)
                runners[name] = partial(run_petsc, peer.builder(name, rows, 1), b, options)
            runs = in_turn(runners, REPEATS // (4 if preconditioner == "amg" else 1))
            each = {name: median(1e6 * run.solve / run.iterations for run in runs[name]) for name in runs}
            whole = {name: median(run.total for run in runs[name]) for name in runs}
            ours, our_whole, best = each.pop("parcg"), whole.pop("parcg"), min(each, key=each.__getitem__)
            yield {
                "rows_per_rank": len(b),
                "preconditioner": preconditioner,
                "parcg_microseconds": ours,
                "petsc_microseconds": each[best],
                "format": best,
                "iteration_ratio": each[best] / ours,
                "ratio": min(whole.values()) / our_whole,
            }


record("small", measure(), peer.VERSIONS)
