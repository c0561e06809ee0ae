"""The busiest rank's load when a matrix is split among any number of ranks."""

from collections.abc import Callable

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.errors import InputError
from parcg.matrix.assembly import balanced_counts
from parcg.matrix.boxes import Boxes
from parcg.matrix.matrix import Matrix
from parcg.matrix.partition import node_points, order_graph, whole_graph
from parcg.parallel.layout import Layout
from parcg.study.model import Load, load_of_split

Loads = Callable[[int], Load]


def of_boxes(sample: Matrix, sides: tuple[int, ...], corners: bool) -> Loads:
    """The loads of a grid in boxes, computed without building it. `sample` is a smaller such matrix."""
    m = sample.block_size
    per_point = sample.nnz * sample.block_size / sample.shape[0]

    def load(ranks: int) -> Load:
        boxes = Boxes(sides, ranks)
        halos, neighbours = boxes.halos(corners)
        entries = per_point * boxes.extents().prod(axis=0).max()
        return Load(entries, m * int(halos.max()), int(neighbours.max()))

    return load


def of_matrix(A: Matrix, partition: str | None) -> Loads:
    """The loads of A under a partition. Rank 0 gathers the pattern, so only it may call the result."""
    graph = whole_graph(A.operator, A.block_size)
    points = np.empty(0)
    if partition == "geometric":
        own, m = node_points(A.operator)
        if m != A.block_size:
            raise InputError(f"the coordinates are of nodes of {m} unknowns: give that as --block-size")
        points = Layout(A.shape[0] // m * (A.rows.mpi.rank == 0), comm=A.rows.comm).redistribute(
            own, A.rows.start // m
        )

    def load(ranks: int) -> Load:
        if partition is not None:
            order, counts = (
                _bisected(points, ranks) if partition == "geometric" else order_graph(graph, partition, ranks)
            )
            return load_of_split(graph[order][:, order], counts, A.block_size)
        nodes = graph.shape[0]
        even = nodes // ranks + (np.arange(ranks) < nodes % ranks)
        counts = even if A.operator.grid else balanced_counts(np.ravel(graph.sum(axis=1)).astype(int), ranks)
        return load_of_split(graph, counts, A.block_size)

    return load


def _bisected(points: Vector, ranks: int) -> tuple[Indices, Indices]:
    """A serial approximation of the geometric partition, which always cuts a part's longest side."""
    counts = len(points) // ranks + (np.arange(ranks) < len(points) % ranks)
    order = np.arange(len(points))
    offsets = np.append(0, np.cumsum(counts))
    parts = [(0, ranks)]
    while parts:
        first, stop = parts.pop()
        part = order[offsets[first] : offsets[stop]]
        middle = (first + stop) // 2
        if stop - first > 1 and len(part) > 1:
            part[:] = part[np.argsort(points[part, np.argmax(np.ptp(points[part], axis=0))], kind="stable")]
            parts += [(first, middle), (middle, stop)]
    return order, counts
