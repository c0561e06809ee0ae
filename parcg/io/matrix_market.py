"""Matrix Market files. Each rank parses its own part of the lines."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector, pointers
from parcg.io.numbers import LONGEST_LINE, Share, read_lines, require_no_fault
from parcg.io.source import Source, vector_or_columns
from parcg.io.triangle import SYMMETRIES, completed
from parcg.io.unpacking import decode
from parcg.matrix.assembly import Triplets, to_owners
from parcg.matrix.matrix import Matrix
from parcg.parallel.files import write_in_order
from parcg.parallel.layout import Layout

_REALS_PER_ENTRY = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}


@dataclass(frozen=True)
class _Header:
    dense: bool
    reals: int
    """The real numbers in an entry's value: 0 for a pattern, and 2 if it is complex."""
    symmetry: str
    shape: tuple[int, ...]
    """A `vector` object has only a length."""
    entries: int
    body: int
    """The offset of the first line after the header."""
    lines: int
    """The number of lines before that one."""


def recognises(source: Source) -> bool:
    return source.opening.lstrip().lstrip("% ").lower().startswith("matrixmarket")


def read_matrix(source: Source) -> tuple[sp.csr_array, Layout]:
    header = _shared_header(source)
    height, width = (*header.shape, 1)[:2]
    # A line takes at least four bytes, which bounds the entries even if the header is wrong.
    rows = source.matrix_rows(height, width, min(header.entries, source.size // 4))
    i, j, values = _read_entries(source, header)
    if header.dense:
        i, j, values = (array[values != 0] for array in (i, j, values))
    return completed(source, rows, width, header.symmetry, i, j, values), rows


def read_vector(source: Source, layout: Layout | None) -> Vector:
    header = _shared_header(source)
    # A square, sparse array is probably the matrix, given by mistake.
    could_be_columns = header.dense or header.shape[0] != header.shape[-1]
    length, width, columns = source.select(header.shape, layout is not None and could_be_columns)
    layout = source.vector_layout(length, layout, len(columns))
    i, j, values = _read_entries(source, header)
    if width > 1 and header.symmetry != "general":  # as SciPy writes any symmetric array
        entries = completed(source, layout, width, header.symmetry, i, j, values)
        return vector_or_columns(entries[:, columns].toarray())
    if width == 1:
        i, j = i + j, np.zeros_like(i)  # the file has one column or one row, so i or j is zero
    elif len(columns) == 1:
        i, j, values = (array[j == columns[0]] for array in (i, 0 * j, values))
    i, j, values = to_owners(layout, len(columns), i, j, values)
    array = np.zeros((layout.count, len(columns)), values.dtype)
    if header.dense:
        array[i, j] = values
    else:
        np.add.at(array, (i, j), values)
    return vector_or_columns(array)


def _shared_header(source: Source) -> _Header:
    """The header, on all ranks. They split the rest at LF bytes, so other text is converted first."""
    if b"\0" in source.head[:4] or b"\n" not in source.head:  # UTF-16, UTF-32, or CR line ends
        source.convert_to_utf8()
    return source.mpi.on_first(lambda: _read_header(source))


def _lines(source: Source) -> Iterator[tuple[int, int, list[str]]]:
    """The number, the end offset and the words of each line that is not blank."""
    at = 0
    number = 0
    while at < source.size:
        block = source.read(at, LONGEST_LINE)
        if at + len(block) < source.size:
            block = block[: block.rfind(b"\n") + 1]
            if not block:
                raise source.error(f"this line is longer than {LONGEST_LINE} bytes", number + 1)
        for line in io.BytesIO(block):
            at += len(line)
            number += 1
            if words := decode(line).lower().split():
                yield number, at, words


def _read_header(source: Source) -> _Header:
    lines = _lines(source)
    number, _, words = next(lines)
    words = " ".join(words).lstrip("% ").split()[1:]
    if len(words) != 4:
        example = "%%MatrixMarket matrix coordinate real general"
        raise source.error(f"the first line must have five words, such as {example!r}", number)
    choices = ("matrix", "vector"), ("coordinate", "array"), tuple(_REALS_PER_ENTRY), SYMMETRIES
    for word, known in zip(words, choices, strict=True):
        if word not in known:
            raise source.error(f"{word[:40]!r} is none of {', '.join(known)}", number)
    kind, storage, field, symmetry = words
    dense = storage == "array"
    if dense and field == "pattern":
        raise source.error("an array cannot be a pattern", number)
    number, body, words = next((line for line in lines if line[2][0][0] != "%"), (0, 0, []))
    names = ["rows", "columns"] if kind == "matrix" else ["rows"]
    if not dense:
        names.append("entries")
    if len(words) != len(names) or not all(w.isascii() and w.isdigit() and len(w) < 19 for w in words):
        found = " ".join(words)[:60]
        raise source.error(f"the numbers of {', '.join(names)} are expected here, not {found!r}", number)
    sizes = tuple(map(int, words))
    shape = sizes if dense else sizes[:-1]
    height, width = (*shape, 1)[:2]
    if symmetry != "general" and height != width:
        raise source.error(f"a {symmetry} matrix must be square, and this one is {height}×{width}", number)
    entries = sizes[-1]
    if dense:
        if symmetry == "general":
            entries = height * width
        elif symmetry == "skew-symmetric":
            entries = height * (width - 1) // 2
        else:
            entries = height * (width + 1) // 2
    return _Header(dense, _REALS_PER_ENTRY[field], symmetry, shape, entries, body, number)


def _read_entries(source: Source, header: _Header) -> Triplets:
    mpi = source.mpi
    promised = header.entries

    def read(max_lines: int) -> Share:
        limits = () if header.dense else header.shape
        return read_lines(source, header.body, limits, header.reals, max_lines, promised)

    with mpi.together():
        share = read(promised)
    require_no_fault(source, share, header.lines)
    indices, reals = share.indices, share.reals
    before = mpi.before(len(reals))
    found = mpi.total(len(reals))
    if found > promised:
        with mpi.together():
            if before <= promised < before + len(reals):
                share = read(promised - before)  # parse again, to find the first surplus line
        require_no_fault(source, share, header.lines)
    with mpi.together():
        if found < promised:
            raise source.error(f"the header promises {promised} entries, and the file has {found}")
    values: Vector
    if header.reals == 2:
        values = reals.view(np.complex128)[:, 0]
    else:
        values = reals[:, 0] if header.reals else np.ones(len(reals))
    if header.dense:
        return *_dense_indices(header, before + np.arange(len(values))), values
    return indices[0], indices[1] if len(indices) == 2 else np.zeros_like(indices[0]), values


def _dense_indices(header: _Header, k: Indices) -> tuple[Indices, Indices]:
    """The row and column of the k-th entries of a dense array.

    It is listed column by column, and if it has a symmetry, only its lower triangle is.
    """
    height = header.shape[0]
    if header.symmetry == "general":
        return k % max(height, 1), k // max(height, 1)
    skipped = int(header.symmetry == "skew-symmetric")
    starts = pointers(height - skipped - np.arange(height))  # one per column: about √entries of them
    j = np.searchsorted(starts, k, side="right") - 1
    return j + skipped + k - starts[j], j


def write_matrix(path: str, A: Matrix) -> None:
    mpi = A.rows.mpi
    with mpi.together():
        local = A.to_local().tocoo()
        rows = local.row.astype(np.int64) + A.rows.start
        lines = _format(sp.coo_array((local.data, (rows, local.col)), shape=A.shape), local.nnz)
    write_in_order(path, mpi, _banner("coordinate", A.dtype, *A.shape, A.nnz), [lines])


def write_vector(path: str, x: Vector, layout: Layout) -> None:
    with layout.mpi.together():
        columns = [_format(column[:, None], len(x)) for column in np.atleast_2d(x.T)]
    write_in_order(path, layout.mpi, _banner("array", x.dtype, layout.size, len(columns)), columns)


def _banner(storage: str, dtype: np.dtype, *sizes: int) -> bytes:
    field = "complex" if dtype.kind == "c" else "real"
    return f"%%MatrixMarket matrix {storage} {field} general\n{' '.join(map(str, sizes))}\n".encode()


def _format(entries: Any, count: int) -> Any:
    """The entries as SciPy writes them, with no header. Each value has the fewest digits that round-trip."""
    from scipy.io import mmwrite  # slow to import

    if not count:
        return b""
    text = io.BytesIO()
    mmwrite(text, entries, symmetry="general")
    text.seek(0)
    while text.readline().startswith(b"%"):
        pass
    return text.getbuffer()[text.tell() :]
