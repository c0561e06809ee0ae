"""The largest halo of the meshed bracket under each partition, at the rank count of this launch."""

from field_problems import load
from results import Row, record

import parcg
from parcg.matrix.partition import Partition

problem = load("bracket")
layout = parcg.Layout.even(problem["A"].shape[0], block_size=3)
A = parcg.Matrix.from_local(problem["A"][layout.start : layout.stop], block_size=3)
A.coordinates = problem["coordinates"][layout.start // 3 : layout.stop // 3]
del problem


def measure(kind: str) -> Row:
    own = Partition(A.operator, kind).renumbered(A.operator).load()
    return {"partition": kind, "ranks": layout.comm.size} | {name: layout.mpi.max(own[name]) for name in own}


record("partitions", map(measure, ("geometric", "metis")))
