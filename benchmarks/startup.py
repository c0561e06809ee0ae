"""The wall time of a small solve by the command on 2 ranks, with an empty kernel cache and a full one."""

import os
import subprocess
import sys
import tempfile
from statistics import median
from time import perf_counter

from results import Row, record


def measure(arguments: str) -> Row:
    with tempfile.TemporaryDirectory() as cache:
        seconds = []
        for _ in range(4):
            started = perf_counter()
            subprocess.run(
                ["mpiexec", "-n", "2", "parcg", "solve", *arguments.split()],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                check=True,
                timeout=300,
            )
            seconds.append(perf_counter() - started)
    return {"arguments": arguments, "first": seconds[0], "later": median(seconds[1:])}


# A list, so that the launches are over before `record` starts MPI in this process.
record("startup", [measure(arguments) for arguments in sys.argv[1:]], ranks=2)
