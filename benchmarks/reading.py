"""Read a Matrix Market file with parcg and, on one thread, with SciPy. Run it under mpiexec."""

import sys
from collections.abc import Callable
from statistics import median
from time import perf_counter
from typing import Any

import problems
import scipy.io
from memory import forget_peak, megabytes
from results import record
from speed import COMM, slowest
from threadpoolctl import threadpool_limits

import parcg

entries = int(sys.argv[1])
path = problems.FOLDER / f"entries-{entries}.mtx"
if not COMM.bcast(path.exists()):
    parcg.write_matrix(path, parcg.gallery.diffusion3d((100, 100, -(-entries // 68_000))))


def with_scipy() -> None:
    if COMM.rank == 0:
        with threadpool_limits(1):
            scipy.io.mmread(path).tocsr()


readers: dict[str, Callable[[], Any]] = {"SciPy": with_scipy, "parcg": lambda: parcg.read_matrix(path)}
runs: dict[str, list[tuple[float, float]]] = {name: [] for name in readers}
for _ in range(6):
    for name, read in readers.items():
        forget_peak()
        COMM.Barrier()
        idle, started = megabytes("VmRSS"), perf_counter()
        read()
        runs[name].append((slowest(perf_counter() - started), slowest(megabytes("VmHWM") - idle)))
medians = {name: [median(column) for column in zip(*each[1:], strict=True)] for name, each in runs.items()}
rows = [
    {"entries": entries, "reader": name, "ranks": COMM.size, "seconds": seconds, "megabytes": peak}
    | {"ratio": seconds / medians["SciPy"][0]}
    for name, (seconds, peak) in medians.items()
    if name == "parcg" or COMM.size == 1
]
record("reading", rows, {"SciPy": scipy.__version__}, append=True)
