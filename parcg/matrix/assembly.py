"""Send matrix entries to the ranks that own their rows."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector, as_array, checked_numbers, pointers
from parcg.errors import InputError, whole_number
from parcg.matrix.csr import from_entries
from parcg.parallel.communicator import Communicator
from parcg.parallel.exchange import Redistribution, Shares
from parcg.parallel.layout import Layout

Triplets = tuple[Indices, Indices, Vector]


def checked_shape(shape: Any) -> tuple[int, int]:
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise InputError(f"shape must be (rows, columns), not {shape!r}")
    return whole_number(shape[0], "the number of rows"), whole_number(shape[1], "the number of columns")


def checked_triplets(i: Any, j: Any, values: Any, shape: tuple[int, int]) -> Triplets:
    i, j, values = np.ravel(i), np.ravel(j), as_array(values, "values").ravel()
    if not len(i) == len(j) == len(values):
        raise InputError(f"i, j and values have different lengths: {len(i)}, {len(j)} and {len(values)}")
    return checked_numbers(i, shape[0], "i"), checked_numbers(j, shape[1], "j"), values


def require_fit(layout: Any, mpi: Communicator, height: int, block_size: int) -> None:
    """Check the user's layout for a matrix's rows. Local."""
    if not isinstance(layout, Layout):
        raise InputError(f"layout must be a parcg.Layout, such as Layout(this rank's rows), not {layout!r}")
    if layout.mpi is not mpi:
        raise InputError("layout and comm must have one communicator")
    if layout.size != height:
        raise InputError(f"layout has {layout.size} rows, and shape {height}")
    if layout.count % block_size:
        raise InputError(f"{layout.count} rows are not a whole number of blocks of {block_size}")


def number_type(*shape: int) -> Any:
    """The smallest SciPy index type for a matrix of this shape."""
    return np.int32 if max(shape) < 2**31 else np.int64


def to_owners(rows: Layout, width: int, i: Indices, j: Indices, values: Vector) -> Triplets:
    """Send triplets to their rows' owners. Returns those received, in order and with local row numbers."""
    mpi = rows.mpi
    numbers = number_type(rows.size, width)
    i, j = i.astype(numbers, copy=False), j.astype(numbers, copy=False)
    values = values.astype(rows.common_type(values), copy=False)
    if mpi.size == 1:
        return i, j, values
    with mpi.together():
        owners = rows.owners(i).astype(np.min_scalar_type(mpi.size))
        order: Any = slice(None) if (owners[:-1] <= owners[1:]).all() else np.argsort(owners, kind="stable")
        shares = Shares.of_ranks(owners[order])
    redistribution = Redistribution(mpi, shares)
    i, j, values = (redistribution.forward(array[order]) for array in (i, j, values))
    i -= numbers(rows.start)
    return i, j, values


def assemble(rows: Layout, width: int, i: Indices, j: Indices, values: Vector) -> sp.csr_array:
    """This rank's rows, from triplets that any rank may hold. Collective."""
    triplets = to_owners(rows, width, i, j, values)
    with rows.mpi.together():
        local = from_entries(*triplets, (rows.count, width))
    return local


def assemble_mirrored(rows: Layout, triangle: sp.sparray, conjugate: bool) -> sp.csr_array:
    """This rank's rows of a symmetric or Hermitian matrix, from its rows of one triangle."""
    entries = triangle.tocoo()
    i, j, values = entries.row.astype(np.int64) + rows.start, entries.col, entries.data
    off_diagonal = i != j
    pairs = (
        (i, j[off_diagonal]),
        (j, i[off_diagonal]),
        (values, values[off_diagonal].conj() if conjugate else values[off_diagonal]),
    )
    return assemble(rows, rows.size, *map(np.concatenate, pairs))


def move_rows(rows: Layout, width: int, held: sp.csr_array, first: int) -> sp.csr_array:
    """Redistribute consecutive rows to the layout `rows`. This rank now holds `held`, from row `first` on."""
    plan = Redistribution(rows.mpi, rows.shares_of_range(first, held.shape[0]))
    held.data = held.data.astype(rows.common_type(held.data), copy=False)
    return sent_rows(plan, held, width)


def sent_rows(plan: Redistribution, held: sp.csr_array, width: int) -> sp.csr_array:
    """The rows that arrive when each rank sends its own by `plan`. Collective."""
    columns = held.indices.astype(number_type(width), copy=False)
    lengths, columns, values = plan.forward_rows(np.diff(held.indptr), columns, held.data)
    indptr = pointers(lengths).astype(number_type(width, len(values)))
    return sp.csr_array((values, columns, indptr), shape=(len(lengths), width))


def balanced_counts(lengths: Indices, parts: int, before: int = 0, total: int = 0) -> Indices:
    """Split rows with these lengths into `parts` ranges of nearly equal entries, and count each one's rows.

    If they are only a slice of the matrix, `total` is its number of entries, and `before` that of the rows
    above the slice.
    """
    ends = before + pointers(lengths)
    owners = (ends[:-1] + ends[1:]) * (parts / (2 * (total or ends[-1] or 1)))
    return np.bincount(owners.astype(np.int64).clip(max=parts - 1), minlength=parts)


def balance_entries(local: sp.csr_array, rows: Layout, block_size: int) -> tuple[sp.csr_array, Layout]:
    """Move the ranks' boundaries, by whole nodes, so that all have nearly the same number of entries."""
    mpi = rows.mpi
    before = mpi.before(local.nnz)
    total = mpi.total(local.nnz)
    if mpi.size == 1 or not total:
        return local, rows
    nodes = mpi.sum_array(balanced_counts(np.diff(local.indptr[::block_size]), mpi.size, before, total))
    balanced = Layout(block_size * int(nodes[mpi.rank]), comm=rows.comm)
    return (local if balanced == rows else move_rows(balanced, local.shape[1], local, rows.start)), balanced
