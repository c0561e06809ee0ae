"""A whole multigrid solve with its set-up, against PETSc's with BoomerAMG. delayed-link.sh runs this."""

from collections.abc import Callable
from functools import partial
from statistics import median

import peer
from results import Row, record
from speed import COMM, Timed, in_turn, run_parcg, run_petsc

from parcg import gallery
from parcg.parallel.noise import random_vector

A = gallery.diffusion3d((20, 20, 25 * COMM.size))
rows, b = A.to_local(), random_vector(A.rows)
runners: dict[str, Callable[[], Timed]] = {
    "parcg": partial(run_parcg, rows, b, preconditioner="amg"),
    "peer": partial(run_petsc, peer.builder("boomeramg", rows, 1), b, peer.options("boomeramg", "cg", "amg")),
}
runners["parcg"]()  # compiles
runs = in_turn(runners, 3)
row: Row = {"ranks": COMM.size, "rows_per_rank": len(b)}
for prefix, name in (("", "parcg"), ("peer_", "peer")):
    row[f"{prefix}iterations"] = runs[name][0].iterations
    row[f"{prefix}setup_seconds"] = median(run.setup for run in runs[name])
    row[f"{prefix}seconds"] = median(run.total for run in runs[name])
record("delayed_solve", [row], peer.VERSIONS)
