"""Renumber and redistribute a square matrix so that the ranks' halos are small."""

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
from parcg.matrix.structure import found_block_size
from parcg.parallel.halo import Halo
from parcg.parallel.layout import Layout

PARTITIONS = ("rcm", "metis", "boxes", "geometric")


class Partition:
    """A permutation of whole nodes, and their new distribution over the ranks. Collective.

    `inward` takes a vector from the user's numbering to the new one, and `outward` takes it back.

    The matrix's own blocks stay whole, and so do those of `block_size` rows, which a preconditioner may need.
    If neither gives a size, the blocks that the entries show stay whole.
    """

    def __init__(self, A: Any, name: str, block_size: int | None = None) -> None:
        if not isinstance(A, ParMatrix) or A.rows != A.columns:
            raise InputError("partition needs a square Matrix")
        m = _node_size(A, block_size)
        if name == "geometric":
            old_nodes, m = _by_points(A, m)
        elif name == "boxes":
            old_nodes, m = _by_boxes(A, m)
        else:
            old_nodes = _by_graph(A, m, name)
        self._old_numbers = (m * old_nodes[:, None] + np.arange(m)).ravel()
        self.layout = Layout(len(self._old_numbers), comm=A.rows.comm)
        from_old = Halo(A.rows, self._old_numbers)
        # Invert the permutation: send each row's new number to its old owner.
        own_numbers = np.arange(self.layout.start, self.layout.stop)
        self._new_numbers = from_old.accumulate(own_numbers).astype(np.int64)
        self.inward = from_old.fetch
        self.outward = Halo(self.layout, self._new_numbers).fetch
        self._previous: ParMatrix | None = None

    def renumbered(self, A: ParMatrix) -> ParMatrix:
        """A in the new numbering. It must be the matrix that was partitioned, or an update of it."""
        i, j, values = A.extended_entries()
        new = A.halo.extended(self._new_numbers)
        local = assemble(self.layout, self.layout.size, new[i], new[j], values)
        renumbered = ParMatrix(local, self.layout, self.layout, self._previous)
        renumbered.block_size = A.block_size
        renumbered.given_numbers = self._old_numbers
        self._previous = renumbered
        return renumbered


def _node_size(A: ParMatrix, block_size: int | None) -> int:
    """How many consecutive rows must stay together. Collective."""
    if block_size is not None:
        if A.rows.size % block_size:
            raise InputError(f"{A.rows.size} rows are not a whole number of blocks of {block_size}")
        return math.lcm(A.block_size, block_size)
    if A.block_size > 1 or A.grid is not None:  # the gallery always states the block size
        return A.block_size
    # AMG finds the block size from the entries too, which it could not do once the nodes were scattered.
    filled = A.with_empty_rows_filled()
    with np.errstate(all="ignore"):
        return found_block_size(filled) if filled.has_full_diagonal() else 1


def _node_layout(rows: Layout, m: int) -> Layout:
    """The layout of nodes of m rows. A node that is split between ranks goes with its first row. Local."""
    return rows if m == 1 else Layout.of_offsets(-(-rows.offsets // m), rows.comm)


def order_graph(graph: sp.csr_array, name: str, parts: int) -> tuple[Indices, Indices]:
    """Partition a graph by "rcm" or "metis". Local.

    Returns the old numbers of the nodes in their new order, and the number of nodes in each part.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    lengths = np.diff(graph.indptr)
    graph = sp.csr_array(sp.triu(graph + graph.T, 1))
    graph = sp.csr_array(graph + graph.T)
    graph.indices = graph.indices.astype(np.int32)
    graph.indptr = graph.indptr.astype(np.int32)
    order = (
        reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64) if len(lengths) else np.arange(0)
    )
    if name == "rcm":
        return order, balanced_counts(lengths[order], parts)
    try:
        import pymetis
    except ImportError as error:
        raise ImportError('partition="metis" needs pymetis: run `pip install pymetis`') from error
    if parts == 1 or len(order) <= parts or not graph.nnz:
        return order, balanced_counts(lengths[order], parts)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    owners = np.asarray(pymetis.part_graph(parts, adjacency, vweights=np.maximum(lengths, 1))[1])
    # Within a part, the Cuthill-McKee order keeps neighbours close in memory.
    return order[np.argsort(owners[order], kind="stable")], np.bincount(owners, minlength=parts)


def whole_graph(A: ParMatrix, m: int) -> sp.csr_array:
    """The adjacency graph of the nodes of m rows, gathered on rank 0. The other ranks get no rows."""
    mpi = A.rows.mpi
    nodes = _node_layout(A.rows, m)
    with mpi.together():
        if nodes.size >= 2**31:
            raise InputError("a graph to be reordered must have fewer than 2³¹ nodes")
        local = A.local_matrix()
    aligned_rows = nodes.scaled(m)
    if aligned_rows != A.rows:
        local = move_rows(aligned_rows, A.rows.size, local, A.rows.start)
    with mpi.together():
        entries = local.tocoo()
        shape = nodes.count, nodes.size
        local_graph = from_entries(entries.row // m, entries.col // m, np.ones(entries.nnz), shape)
    on_rank_zero = Layout(nodes.size if mpi.rank == 0 else 0, comm=A.rows.comm)
    return move_rows(on_rank_zero, nodes.size, local_graph, nodes.start)


def _by_graph(A: ParMatrix, m: int, name: str) -> Indices:
    """The old numbers of the nodes that this rank gets, in their new order."""
    mpi = A.rows.mpi
    graph = whole_graph(A, m)
    with mpi.together():
        order, counts = order_graph(graph, name, mpi.size) if mpi.rank == 0 else (np.arange(0), None)
    count = mpi.comm.scatter(None if counts is None else counts.tolist())
    return Layout(count, comm=A.rows.comm).redistribute(order, 0)


def _by_boxes(A: ParMatrix, m: int) -> tuple[Indices, int]:
    """The old numbers of the nodes in this rank's box, and the number of rows of a node."""
    if A.grid is None:
        raise InputError('partition="boxes" needs a matrix from parcg.gallery: use "geometric" or "metis"')
    if m != A.block_size:  # a node then spans several grid points, which a box could separate
        return _by_points(A, m)
    if A.is_in_boxes:
        return np.arange(A.rows.start // m, A.rows.stop // m), m
    mpi = A.rows.mpi
    return Boxes(A.grid, mpi.size).points_of(mpi.rank), m


def node_points(A: ParOperator) -> tuple[Vector, int]:
    """The checked coordinates of this rank's nodes, and the number of rows of a node. Collective.

    A gallery matrix without coordinates gets those of its grid.
    """
    mpi = A.rows.mpi
    given = A.coordinates
    if not mpi.any(given is not None):
        grid = getattr(A, "grid", None)
        if grid is None:
            raise InputError('partition="geometric" needs Matrix.coordinates (--coordinates in the command)')
        nodes = A.rows.scaled(1, A.rows.size // math.prod(grid))
        given = np.transpose(np.unravel_index(np.arange(nodes.start, nodes.stop), grid, order="F"))
    with mpi.together():
        points = as_array(given, "coordinates")
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or points.dtype.kind == "c" or (len(points) and not 1 <= points.shape[1] <= 3):
            looks_transposed = points.ndim == 2 and len(points) <= 3 < points.shape[1]
            raise InputError(
                f"coordinates must be real, with a row for each node and 1 to 3 columns, not {points.shape}"
                + (": transpose them" if looks_transposed else "")
            )
    axes = mpi.max(points.shape[1] if len(points) else 1)
    first = mpi.before(len(points))
    with mpi.together():
        if len(points) and points.shape[1] != axes:
            raise InputError(f"coordinates have {points.shape[1]} columns here, and {axes} on another rank")
        points = points.reshape(len(points), axes)
        require_finite(points, "coordinates", first)
    m = max(A.rows.size // (mpi.total(len(points)) or 1), 1)
    with mpi.together():
        if len(points) * m != A.rows.count:
            raise InputError(
                f"{len(points)} coordinates do not fit {A.rows.count} rows: give one for each node"
            )
    return points, m


def _by_points(A: ParMatrix, m: int) -> tuple[Indices, int]:
    """The old numbers of the nodes that coordinate bisection gives this rank, and the rows of a node.

    A node is a whole number of blocks of m rows, and of the blocks for which coordinates are given.
    """
    points, rows_per_point = node_points(A)
    if rows_per_point % A.block_size:
        raise InputError(
            f"the coordinates are of nodes of {rows_per_point} unknowns, and the block size is {A.block_size}"
        )
    m = math.lcm(m, rows_per_point)
    nodes = _node_layout(A.rows, m)
    row_points = A.halo.extended(np.repeat(points, rows_per_point, axis=0))
    # A node's first row stands for it. The rows before `offset` end a node of an earlier rank.
    offset = -A.rows.start % m
    with nodes.mpi.together():
        i, j, _ = A.extended_entries()
        is_first_row = i % m == offset
        i, j = i[is_first_row], j[is_first_row]
        edge_lengths = np.column_stack(
            [np.bincount(i // m, abs(x[j] - x[i]), nodes.count) for x in projected(row_points).T]
        )
    even = Layout.even(nodes.size, comm=nodes.comm)
    return bisected(nodes, row_points[offset : A.rows.count : m], edge_lengths.astype(float), even), m
