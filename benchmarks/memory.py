"""One solver's peak memory above the idle process, on the largest rank. Run it under mpiexec.

Idle is after a small solve, so that the libraries and the kernels are loaded. The peak includes the
caller's CSR arrays and b, which are the same for both solvers.
"""

import argparse
import ctypes
import re
from pathlib import Path

import numpy as np
import peer
import problems
import scipy.sparse as sp
import speed

from parcg import gallery
from parcg.petsc.peer import matching_options
from parcg.preconditioners.choice import RECIPES


def megabytes(field: str) -> float:
    match = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert match
    return int(match[1]) * 1024 / 1e6


def forget_peak() -> None:
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", help="parcg, or one of PETSc's formats")
    parser.add_argument("preconditioner")
    parser.add_argument("--problem", default="diffusion")
    arguments = parser.parse_args()

    def solve(rows: sp.csr_array, b: np.ndarray) -> float:
        """Returns the megabytes of arrays that were rearranged for PETSc, which it is not charged."""
        if arguments.solver == "parcg":
            speed.run_parcg(rows, b, preconditioner=arguments.preconditioner)
            return 0.0
        before = megabytes("VmRSS")
        build = peer.builder(arguments.solver, rows, 1)
        forget_peak()
        rearranged = megabytes("VmRSS") - before
        speed.run_petsc(build, b, matching_options("cg", RECIPES[arguments.preconditioner]()))
        return rearranged

    small = gallery.diffusion3d(16).to_local()
    solve(small, np.ones(small.shape[0]))
    forget_peak()
    idle = megabytes("VmRSS")
    uncharged = solve(*problems.load(arguments.problem, speed.COMM.rank, speed.COMM.size))
    peak = speed.slowest(megabytes("VmHWM") - idle - uncharged)
    speed.say(f"| {arguments.preconditioner} | {speed.COMM.size} | {arguments.solver} | {peak:.0f} |")


if __name__ == "__main__":
    main()
