"""Divide four realistic problems by METIS, as a parallel code would have, into a file for each rank.

The arguments are the numbers of ranks.
"""

import sys

import coupled_problems
import field_problems
import numpy as np
import scipy.sparse as sp
from field_problems import FOLDER, load, save, store

CASES = "linear", "reservoir", "stokes", "bracket"


def part_name(case: str, ranks: int, rank: int) -> str:
    return f"{case}-{rank}-of-{ranks}"


def divide(case: str, ranks: int) -> None:
    """Each file has a rank's `rows`, and the whole of the renumbered `coordinates` and `fields`."""
    import pymetis

    problem = load(case)
    A, block = problem.pop("A"), int(problem.get("block_size", 1))
    graph = abs(A[::block, ::block])
    graph = sp.csr_matrix(graph + graph.T)
    graph.setdiag(0)
    graph.eliminate_zeros()
    owners = np.array(pymetis.part_graph(ranks, pymetis.CSRAdjacency(graph.indptr, graph.indices))[1])
    nodes = np.argsort(owners, kind="stable")
    order = (block * nodes[:, None] + np.arange(block)).ravel()
    A, ends = A[order][:, order], block * np.searchsorted(owners[nodes], np.arange(ranks + 1))
    told = {"block_size": block, "coordinates": problem["coordinates"][nodes]} if block > 1 else {}
    if "fields" in problem:
        told["fields"] = problem["fields"][order].astype(np.int8)
    for rank in range(ranks):
        save(FOLDER / f"{part_name(case, ranks, rank)}.npz", told | {"rows": A[ends[rank] : ends[rank + 1]]})


if __name__ == "__main__":
    store(field_problems.PROBLEMS | coupled_problems.PROBLEMS, list(CASES))
    for count in map(int, sys.argv[1:]):
        for name in CASES:
            if not (FOLDER / f"{part_name(name, count, count - 1)}.npz").exists():
                divide(name, count)
