"""Predict the time for an iteration on many ranks.

The slowest rank computes as fast as a sample of its size does here. Its halo takes one latency, a quarter
more for each further neighbour, and its bytes over the bandwidth, less what the product hides. An
Allreduce takes ⌈log₂ ranks⌉ rounds.
"""

import math
from collections.abc import Callable
from functools import partial
from statistics import median
from time import perf_counter
from timeit import repeat
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices
from parcg.matrix.matrix import Matrix
from parcg.methods.pipelined_cg import RECOMPUTE
from parcg.parallel.communicator import Communicator
from parcg.parallel.mpi import MPI
from parcg.parallel.noise import random_vector
from parcg.solver.solver import solve

FORMS = ("cg", "single-reduction-cg", "pipelined-cg")
_FURTHER_NEIGHBOUR = 0.25


class Load(NamedTuple):
    """The most that any rank has."""

    entries: float
    halo: int
    neighbours: int


class Network(NamedTuple):
    latency: float
    bandwidth: float
    reduction_latency: float
    """Of each round of an Allreduce. MPI may take more than one message for it."""
    pair_latency: float
    """The same for the few numbers that CG's forms sum."""


def load_of_split(graph: sp.csr_array, counts: Indices, m: int) -> Load:
    """When the nodes of `graph`, of m unknowns each, are dealt out in runs of these counts."""
    owners, edges = np.repeat(np.arange(len(counts)), counts), graph.tocoo()
    far = owners[edges.row] != owners[edges.col]
    rank, node = np.divmod(np.unique(owners[edges.row[far]] * len(owners) + edges.col[far]), len(owners))
    neighbours = np.unique(rank * len(counts) + owners[node]) // len(counts)
    halo, most = (int(np.bincount(each, minlength=1).max()) for each in (rank, neighbours))
    return Load(float(np.bincount(owners[edges.row], edges.data, 1).max()), m * halo, most)


def measure_network(mpi: Communicator) -> Network:
    """By exchanges between the first rank and the last, which are the likeliest to be on two nodes."""

    def seconds(operation: Callable[[], Any]) -> float:
        return median(repeat(operation, number=4, repeat=12)) / 4

    def exchange(size: int) -> float:
        out, back, other = np.zeros(size, np.uint8), np.empty(size, np.uint8), mpi.size - 1 - mpi.rank
        return seconds(lambda: mpi.comm.Sendrecv(out, other, recvbuf=back, source=other))

    rounds, network = math.ceil(math.log2(mpi.size)), None
    with mpi.lockstep():  # as in a solve
        a_round = seconds(mpi.sums) / rounds, seconds(lambda: mpi.bare.sums(0.0, 0.0, 0.0)) / rounds
    if mpi.rank in (0, mpi.size - 1):
        latency, long = exchange(1024), exchange(2**20)  # the shortest messages go faster than a halo does
        network = Network(latency, 2**20 / max(long - latency, 1e-9), *a_round)
    return mpi.broadcast(network)


class Computing:
    """An iteration's time without communication, measured on leading parts of a rank's diagonal block."""

    def __init__(self, A: Matrix, preconditioner: str) -> None:
        block, m = A.to_local()[:, A.columns.start : A.columns.stop], A.block_size
        sizes = sorted({min(size * m, block.shape[0]) for size in (64, 1000, 8000, 64_000, 10**6)})
        parts = [Matrix.from_local(block[:size, :size], comm=MPI.COMM_SELF) for size in sizes if size]
        self._entries = [part.nnz for part in parts]
        self._times = {form: [_time(part, form, preconditioner) for part in parts] for form in FORMS}

    def seconds(self, form: str, entries: float) -> list[float]:
        """The whole iteration, its products, and its preconditioning."""
        beyond, columns = max(1.0, entries / self._entries[-1]), np.transpose(self._times[form])
        return [float(np.interp(entries, self._entries, column)) * beyond for column in columns]


def _time(A: Matrix, form: str, preconditioner: str) -> tuple[float, float, float]:
    stamps: list[float] = []
    timed = partial(solve, A, method=form, preconditioner=preconditioner, rtol=0, maxiter=25, check=False)
    for _ in range(2):  # the first may compile
        stamps.clear()
        result = timed(random_vector(A.rows), callback=lambda _: stamps.append(perf_counter()))
    whole = float(np.median(np.diff(stamps))) if len(stamps) > 1 else result.timings["solve"]
    part = whole / result.timings["solve"]
    return whole, part * result.timings["product"], part * result.timings["preconditioner"]


def exchange_seconds(load: Load, itemsize: int, network: Network) -> float:
    latency = network.latency * (1 + _FURTHER_NEIGHBOUR * (load.neighbours - 1)) if load.neighbours else 0.0
    return latency + load.halo * itemsize / network.bandwidth


def predict(
    form: str,
    ranks: int,
    load: Load,
    itemsize: int,
    computing: Computing,
    network: Network,
    cycle: float = 0.0,
) -> float:
    """Seconds for one iteration, with those of a multigrid `cycle` that `computing` has left out."""
    whole, products, preconditioning = computing.seconds(form, load.entries)
    reduction = math.ceil(math.log2(ranks)) * network.pair_latency
    halo = exchange_seconds(load, itemsize, network)
    if form != "pipelined-cg":
        return whole + cycle + max(halo - products, 0) + reduction * (2 if form == "cg" else 1)
    often = 1 + 1 / RECOMPUTE
    waiting = max(often * halo - products, 0) + often * cycle
    return whole + waiting + max(reduction - products - preconditioning - waiting, 0)
