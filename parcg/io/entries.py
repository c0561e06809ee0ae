"""Build a sparse matrix from entries that were parsed from text, and name the line of one that is wrong."""

import re
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.io.numbers import parse_table
from parcg.io.source import Source
from parcg.io.whole import require_memory_for

_PAIR = re.compile(r"\(\s*(\d+),\s*([^\s(),]+)\s*\)")


def are_indices(values: Vector) -> Vector:
    """For each value, whether it is a whole number that is not negative."""
    return (values.real >= 0) & (values.real < 2**53) & (values == np.rint(values.real))


def checked_indices(source: Source, line_numbers: Sequence[int], table: Vector) -> Vector:
    """The first two columns of the table, as integers."""
    is_valid = are_indices(table[:, :2]).all(axis=1)
    if not is_valid.all():
        k = int(np.argmin(is_valid))
        message = f"{table[k, 0]:g} and {table[k, 1]:g} are not a row and a column"
        raise source.error(message, line=line_numbers[k])
    return table[:, :2].real.astype(np.int64)


def from_table(
    source: Source, line_numbers: Sequence[int], table: Vector, shape: tuple[int, int], first: int
) -> sp.coo_array:
    """The matrix from rows of i, j, value and perhaps an imaginary part, whose indices count from `first`."""
    require_memory_for(source, shape)
    if not len(table):
        return sp.coo_array(shape)
    if table.shape[1] not in (3, 4):
        raise source.error("a row, a column and a value are expected here", line=line_numbers[0])
    i, j = (checked_indices(source, line_numbers, table) - first).T
    is_outside = (i < 0) | (i >= shape[0]) | (j < 0) | (j >= shape[1])
    if is_outside.any():
        k = int(np.argmax(is_outside))
        raise source.error(
            f"({i[k] + first}, {j[k] + first}) is outside the {shape[0]}×{shape[1]} matrix that the file "
            f"declares, counted from {first}",
            line=line_numbers[k],
        )
    values = table[:, 2] if table.shape[1] == 3 else table[:, 2] + 1j * table[:, 3]
    return sp.coo_array((values, (i, j)), shape)


def from_rows_of_pairs(source: Source, lines: list[tuple[int, str]], label: re.Pattern[str]) -> sp.coo_array:
    """The matrix from rows that are printed as a label with the row's number, then (column, value) pairs.

    No width is printed, so it follows from the largest column.
    """
    height = 0
    line_numbers: list[int] = []
    entries: list[str] = []
    for number, line in lines:
        start = label.match(line)
        if start:
            if int(start[1]) != height:
                message = f"row {height} is expected here: a file must hold one whole matrix"
                raise source.error(message, line=number)
            height += 1
        pairs = line[start.end() :] if start else line
        if not height or _PAIR.sub("", pairs).strip():
            raise source.error(f"(column, value) pairs are expected here, not {line[:60]!r}", line=number)
        for j, value in _PAIR.findall(pairs):
            line_numbers.append(number)
            entries.append(f"{height - 1} {j} {value}")
    table = parse_table(source, line_numbers, entries)
    width = int(checked_indices(source, line_numbers, table)[:, 1].max()) + 1 if entries else height
    return from_table(source, line_numbers, table, (height, width), first=0)


def table_of(source: Source, lines: list[tuple[int, str]]) -> tuple[list[int], Vector]:
    """The line numbers and the table of these numbered lines."""
    line_numbers = [number for number, _ in lines]
    return line_numbers, parse_table(source, line_numbers, [line for _, line in lines])
