"""The busiest rank's load when a matrix is split among any number of ranks."""

from collections.abc import Callable

import numpy as np

from parcg.matrix.assembly import balanced_counts
from parcg.matrix.boxes import Boxes
from parcg.matrix.matrix import Matrix
from parcg.matrix.partition import order_graph, whole_graph
from parcg.study.model import Load, load_of_split

Loads = Callable[[int], Load]


def of_boxes(sample: Matrix, sides: tuple[int, ...], corners: bool) -> Loads:
    """From the boxes' shapes alone, so the grid need not be built. `sample` is a smaller one of its kind."""
    m, per_point = sample.block_size, sample.nnz * sample.block_size / sample.shape[0]

    def load(ranks: int) -> Load:
        boxes = Boxes(sides, ranks)
        halos, neighbours = boxes.halos(corners)
        entries = per_point * boxes.extents().prod(axis=0).max()
        return Load(entries, m * int(halos.max()), int(neighbours.max()))

    return load


def of_matrix(A: Matrix, partition: str | None) -> Loads:
    """From the pattern, which rank 0 gathers. Only that rank may call the result."""
    graph = whole_graph(A.operator)

    def load(ranks: int) -> Load:
        if partition is not None:
            order, counts = order_graph(graph, partition, ranks)
            return load_of_split(graph[order][:, order], counts, A.block_size)
        nodes = graph.shape[0]
        even = nodes // ranks + (np.arange(ranks) < nodes % ranks)
        counts = even if A.operator.grid else balanced_counts(np.ravel(graph.sum(axis=1)).astype(int), ranks)
        return load_of_split(graph, counts, A.block_size)

    return load
