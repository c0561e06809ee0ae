"""The wall time of a small solve by the command on 2 ranks, with an empty kernel cache and a full one.

An earlier commit runs beside it, from this repository's history.
"""

import os
import subprocess
import sys
import tempfile
from statistics import median
from time import perf_counter

from results import ROOT, Row, record

RELEASE = "28acc7d"


def seconds(arguments: str, source: object, cache: str) -> float:
    started = perf_counter()
    subprocess.run(
        ["mpiexec", "-n", "2", sys.executable, "-m", "parcg", "solve", *arguments.split()],
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        cwd=str(source),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=True,
        timeout=300,
    )
    return perf_counter() - started


def measure(arguments: str, repeats: int) -> Row:
    """With several `repeats`, the release is timed too."""
    first, later, released = [], [], []
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", f"{old}/parcg"], check=True)
        for _ in range(repeats):
            with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as other:
                first.append(seconds(arguments, ROOT, cache))
                later.append(seconds(arguments, ROOT, cache))
                released += [seconds(arguments, old, other)] if repeats > 1 else []
    row = {"arguments": arguments, "first": median(first), "later": median(later)}
    return row | {"released_first": median(released) if released else None}


# A list, so that the launches are over before `record` starts MPI in this process.
record("startup", [measure(arguments, 1 if k else 3) for k, arguments in enumerate(sys.argv[1:])], ranks=2)
