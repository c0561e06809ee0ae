"""The wall time of a small solve by the command on 2 ranks, with an empty kernel cache and a full one."""

import os
import subprocess
import sys
import tempfile
from statistics import median
from time import perf_counter

from results import Row, record


def seconds(arguments: str, cache: str) -> float:
    started = perf_counter()
    subprocess.run(
        ["mpiexec", "-n", "2", sys.executable, "-m", "parcg", "solve", *arguments.split()],
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=True,
        timeout=300,
    )
    return perf_counter() - started


def measure(arguments: str) -> Row:
    first, later = [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            first.append(seconds(arguments, cache))
            later.append(seconds(arguments, cache))
    return {"arguments": arguments, "first": median(first), "later": median(later)}


# A list, so that the launches are over before `record` starts MPI in this process.
record("startup", [measure(arguments) for arguments in sys.argv[1:]], ranks=2)
