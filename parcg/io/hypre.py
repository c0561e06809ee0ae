"""What hypre prints, and MFEM through it: one file for each rank, named A.00000, A.00001 and so on.

An IJ file starts with its first and last row, and for a matrix its first and last column. Lines of indices
and a value follow. A ParVector's files are b.0, b.1 and so on, and each holds a count and then the values.
"""

import os
import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.io.source import Source
from parcg.io.table import Table
from parcg.parallel.memory import require_local_memory
from parcg.parallel.mpi import MPI

_MATRIX = re.compile(r"\d+ -?\d+ \d+ -?\d+\s*\n(?:\d+ \d+ \S+(?: , \S+)?\s*\n|\Z)")
_VECTOR = re.compile(r"(?:(\d{1,18})[ \t]+\d+\s*\n\1[ \t]+|[1-9]\d*\s*\n)(\S+)(?: , \S+)?\s*(?:\n|\Z)")
_PRINTED_VALUE = re.compile(r"-?\d\.\d{14}e[+-]\d+")  # hypre prints with %.14e, and reads any format
_EMPTY_VECTOR = re.compile(r"(?:0 -1|1 0|0)\s*")
_RANK_IN_NAME = re.compile(r"(.*\.)(\d+)((?:\.gz|\.bz2|\.xz)?)", re.S)

_Part = tuple[list[int], Table]
"""One rank's file: the integers on its first line, and the other lines."""


def recognises_matrix(source: Source) -> bool:
    return _MATRIX.match(source.opening) is not None


def recognises_vector(source: Source) -> bool:
    """A table can start as a vector does, so the digits, the file's name or the indices must confirm it."""
    if _EMPTY_VECTOR.fullmatch(source.opening):
        return any(_later_files(source.path))
    start = _VECTOR.match(source.opening)
    if not start or _PRINTED_VALUE.fullmatch(start[2]):
        return bool(start)
    name = _RANK_IN_NAME.fullmatch(source.path)
    if not start[1]:
        return bool(name and os.path.exists(f"{name[1]}INFO.{name[2]}"))
    indices = re.findall(r"^\d+", source.opening, re.M)[2:5]
    return bool(name and len(name[2]) == 5) or indices == [str(int(start[1]) + k) for k in (1, 2, 3)]


def matrix(source: Source) -> sp.coo_array:
    parts = list(_parts(source, 4))
    first, _, first_column, _ = parts[0][0]
    if first != first_column:
        raise source.error("the rows and the columns must count from the same number", line=1)
    _require_consecutive(parts)
    last_row = parts[-1][0][1]
    last_column = max(bounds[3] for bounds, _ in parts)
    shape = (last_row + 1 - first, last_column + 1 - first)
    blocks = []
    for (low, high, _, _), table in parts:
        if not len(table):
            continue
        if table.width > 2 and table.values[:, 1].real.max() > last_column:
            raise parts[-1][1].source.error(
                "the entries reach beyond this file's last column, so the next rank's file is missing. Keep "
                "hypre's names, such as A.00000 and A.00001, and give the first"
            )
        i = table.values[:, 0].real
        table.require((low <= i) & (i <= high), f"this is outside the first line's rows, {low} to {high}")
        blocks.append(table.to_matrix(shape, first))
    if not blocks:
        raise source.error("this holds no entries")
    i, j, values = (np.concatenate([getattr(b, name) for b in blocks]) for name in ("row", "col", "data"))
    return sp.coo_array((values, (i, j)), shape)


def vector(source: Source) -> Vector:
    is_indexed = len(source.opening.split("\n")[0].split()) == 2
    parts = list(_parts(source, 2 if is_indexed else 1))
    if is_indexed:
        # Some files state an exclusive upper bound. In a single file, that looks like a missing value.
        if parts[1:] and all(len(table) == high - low for (low, high), table in parts):
            parts = [([low, high - 1], table) for (low, high), table in parts]
        _require_consecutive(parts)
    pieces: list[Vector] = [np.empty(0)]
    for bounds, table in parts:
        count = bounds[1] + 1 - bounds[0] if is_indexed else bounds[0]
        if len(table) != count:
            raise table.source.error(f"this promises {count} values, and the file has {len(table)}", line=1)
        if count:
            pieces.append(table.scalars(int(is_indexed), "one value"))
        if count and is_indexed:
            table.require(table.values[:, 0] == bounds[0] + np.arange(count), "this index is out of order")
    return np.concatenate(pieces)


def _parts(source: Source, bounds: int) -> Iterator[_Part]:
    """Each rank's file, whose first line has this many integers."""
    total = 0
    for part in chain([source], (Source(path, MPI.COMM_SELF) for path in _later_files(source.path))):
        total += part.size
        require_local_memory(4 * total, source.path)
        lines = [(number, line.replace(" , ", " ")) for number, line in part.text_lines() if line]
        words = lines[0][1].split() if lines else []
        if len(words) != bounds or not all(re.fullmatch(r"-?[0-9]{1,18}", word) for word in words):
            raise part.error(f"{bounds} whole number(s) are expected here, as hypre prints them", line=1)
        yield [int(word) for word in words], Table.parse(part, lines[1:])


def _later_files(path: str) -> Iterator[str]:
    """The paths of the other ranks' files, if `path` is rank 0's."""
    name = _RANK_IN_NAME.fullmatch(path)
    if not name:
        return
    stem, digits, suffix = name.groups()
    # b.1 may be a time step's name, so a ParVector's files are known by the INFO files beside them.
    if len(digits) != 5 and not os.path.exists(f"{stem}INFO.{digits}"):
        if digits == "0" and os.path.exists(f"{stem}1{suffix}"):
            raise InputError(
                f"{path}: this is ambiguous: the whole, or one rank's part with the next in {stem}1{suffix}. "
                f"Put hypre's {stem}INFO.0 beside it, or if it is whole, rename it"
            )
        return

    def path_of(rank: int) -> str:
        return f"{stem}{rank:05}{suffix}" if len(digits) == 5 else f"{stem}{rank}{suffix}"

    if int(digits):
        raise InputError(f"{path}: this is one rank's part: give the first file, {path_of(0)}")
    rank = 1
    while os.path.exists(path_of(rank)):
        yield path_of(rank)
        rank += 1
    if os.path.exists(path_of(rank + 1)) or os.path.exists(f"{stem}INFO.{rank}"):
        raise InputError(f"{path}: the file of rank {rank}, {path_of(rank)}, is missing")


def _require_consecutive(parts: list[_Part]) -> None:
    """Check that the files' ranges of rows start at 0 or 1, and follow each other."""
    expected = 1 if parts[0][0][0] == 1 else 0
    for (first, last, *_), table in parts:
        if first != expected or last < first - 1:
            raise table.source.error(
                f"this has rows {first} to {last}, where {expected} comes next: a rank's file is missing, or "
                "this one is left from another run",
                line=1,
            )
        expected = last + 1
