"""Renumber a square matrix so that the ranks' halos are small."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector, as_array, require_finite
from parcg.errors import InputError
from parcg.matrix.assembly import assemble, balanced_counts, move_rows
from parcg.matrix.bisection import bisected, projected
from parcg.matrix.boxes import Boxes
from parcg.matrix.csr import from_entries
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.halo import Halo
from parcg.parallel.layout import Layout

PARTITIONS = ("rcm", "metis", "boxes", "geometric")


def order_graph(graph: sp.csr_array, kind: str, parts: int) -> tuple[Indices, Indices]:
    """The old number of each node in its new order, and how many go to each part. Local."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    lengths = np.diff(graph.indptr)
    graph = sp.csr_array(sp.triu(graph + graph.T, 1))
    graph = sp.csr_array(graph + graph.T)
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    order = (
        reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64) if len(lengths) else np.arange(0)
    )
    if kind == "rcm":
        return order, balanced_counts(lengths[order], parts)
    try:
        import pymetis
    except ImportError as error:
        raise ImportError('partition="metis" needs pymetis: run `pip install pymetis`') from error
    if parts == 1 or len(order) <= parts or not graph.nnz:
        return order, balanced_counts(lengths[order], parts)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    owners = np.asarray(pymetis.part_graph(parts, adjacency, vweights=np.maximum(lengths, 1))[1])
    # Within a part, Cuthill-McKee's order keeps neighbours close in memory.
    return order[np.argsort(owners[order], kind="stable")], np.bincount(owners, minlength=parts)


def whole_graph(A: ParMatrix) -> sp.csr_array:
    """The graph of the nodes on rank 0, and an empty one elsewhere."""
    mpi, m = A.rows.mpi, A.block_size
    nodes = A.rows.size // m
    with mpi.together():
        if nodes >= 2**31:
            raise InputError("a graph to be reordered must have fewer than 2³¹ nodes")
        local = A.local_matrix().tocoo()
        held = from_entries(local.row // m, local.col // m, np.ones(local.nnz), (A.rows.count // m, nodes))
    return move_rows(Layout(nodes * (mpi.rank == 0), comm=A.rows.comm), nodes, held, A.rows.start // m)


class Partition:
    """A renumbering of whole nodes, with the ways there and back for vectors."""

    def __init__(self, A: Any, kind: str) -> None:
        if not isinstance(A, ParMatrix) or A.rows != A.columns:
            raise InputError("partition needs a square Matrix")
        m, comm = A.block_size, A.rows.comm
        if kind == "geometric":
            points, m = node_points(A)
            old, new = _by_points(A, A.rows.scaled(1, m), points)
        else:
            nodes = A.rows.scaled(1, m)
            old, new = _by_boxes(A, nodes) if kind == "boxes" else _by_graph(A, nodes, kind)
        self._old_numbers, self._new_numbers = (
            (m * each[:, None] + np.arange(m)).ravel() for each in (old, new)
        )
        self.layout = Layout(len(self._old_numbers), comm=comm)
        self.inward = Halo(A.rows, self._old_numbers).fetch
        self.outward = Halo(self.layout, self._new_numbers).fetch
        self._last: ParMatrix | None = None

    def renumbered(self, A: ParMatrix) -> ParMatrix:
        """Of the matrix that was partitioned, or of an update of it."""
        i, j, values = A.extended_entries()
        new = A.halo.extended(self._new_numbers)
        local = assemble(self.layout, self.layout.size, new[i], new[j], values)
        self._last = renumbered = ParMatrix(local, self.layout, self.layout, self._last)
        renumbered.block_size, renumbered.given_numbers = A.block_size, self._old_numbers
        return renumbered


def _by_graph(A: ParMatrix, nodes: Layout, kind: str) -> tuple[Indices, Indices]:
    """The old numbers of this rank's new nodes, and the new numbers of its old ones."""
    mpi, graph = nodes.mpi, whole_graph(A)
    with mpi.together():
        order, counts = order_graph(graph, kind, mpi.size) if mpi.rank == 0 else (np.arange(0), None)
    parts = Layout(mpi.comm.scatter(None if counts is None else counts.tolist()), comm=nodes.comm)
    return parts.redistribute(order, 0), nodes.redistribute(np.argsort(order), 0)


def _by_boxes(A: ParMatrix, nodes: Layout) -> tuple[Indices, Indices]:
    if A.grid is None:
        raise InputError('partition="boxes" needs a matrix from parcg.gallery: use "geometric" or "metis"')
    if A.is_in_boxes:
        return (np.arange(nodes.start, nodes.stop),) * 2
    boxes = Boxes(A.grid, nodes.mpi.size)
    return boxes.points_of(nodes.mpi.rank), boxes.new_numbers(np.arange(nodes.start, nodes.stop))


def node_points(A: ParOperator) -> tuple[Vector, int]:
    """The checked coordinates, or a gallery matrix's, and the unknowns of a node. Collective."""
    mpi, given, grid = A.rows.mpi, A.coordinates, getattr(A, "grid", None)
    if not mpi.any(given is not None):
        if grid is None:
            raise InputError('partition="geometric" needs Matrix.coordinates (--coordinates in the command)')
        nodes = A.rows.scaled(1, A.rows.size // math.prod(grid))
        given = np.transpose(np.unravel_index(np.arange(nodes.start, nodes.stop), grid, order="F"))
    with mpi.together():
        points = as_array(given, "coordinates")
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or points.dtype.kind == "c" or (len(points) and not 1 <= points.shape[1] <= 3):
            raise InputError(
                f"coordinates must be real, with a row for each node and 1 to 3 columns, not {points.shape}"
                + ": transpose them" * (points.ndim == 2 and len(points) <= 3 < points.shape[1])
            )
    axes, first = mpi.max(points.shape[1] if len(points) else 1), mpi.before(len(points))
    with mpi.together():
        if len(points) and points.shape[1] != axes:
            raise InputError(f"coordinates have {points.shape[1]} columns here, and {axes} on another rank")
        require_finite(points := points.reshape(len(points), axes), "coordinates", first)
    m = max(A.rows.size // (mpi.total(len(points)) or 1), 1)
    with mpi.together():
        if len(points) * m != A.rows.count:
            raise InputError(
                f"{len(points)} coordinates do not fit {A.rows.count} rows: give one for each node"
            )
    return points, m


def _by_points(A: ParMatrix, nodes: Layout, points: Vector) -> tuple[Indices, Indices]:
    m, mpi = A.rows.size // (nodes.size or 1) or 1, nodes.mpi
    if m % A.block_size:
        raise InputError(
            f"the coordinates are of nodes of {m} unknowns, and the block size is {A.block_size}"
        )
    extended = A.halo.extended(np.repeat(points, m, axis=0))
    with mpi.together():
        i, j, _ = A.extended_entries()
        i, j = i[i % m == 0], j[i % m == 0]
        reach = np.column_stack(
            [np.bincount(i // m, abs(x[j] - x[i]), nodes.count) for x in projected(extended).T]
        )
    even = Layout.even(nodes.size, comm=nodes.comm)
    old = bisected(nodes, points, reach.astype(float), even)
    return old, Halo(nodes, old).accumulate(np.arange(even.start, even.stop)).astype(np.int64)
