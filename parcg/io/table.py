"""Rows of numbers parsed from text. Each keeps its line number, for error messages."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector
from parcg.io.numbers import not_a_number, real_or_complex
from parcg.io.source import Lines, Source
from parcg.io.whole import require_memory_for

_PAIR = re.compile(r"\(\s*(\d+),\s*([^\s(),]+)\s*\)")


@dataclass
class Table:
    """Row k of `values` was parsed from line `line_numbers[k]` of `source`."""

    source: Source
    line_numbers: list[int]
    values: Vector

    @classmethod
    def parse(cls, source: Source, lines: Lines, clean: Callable[[str], str] = str) -> "Table":
        """Parse lines that each hold the same count of finite numbers, separated by blanks after `clean`."""
        line_numbers = [number for number, _ in lines]
        if not lines:
            return cls(source, line_numbers, np.empty((0, 0)))
        with suppress(ValueError):
            values = np.loadtxt((clean(line) for _, line in lines), ndmin=2, comments=None)
            if np.isfinite(values).all():
                return cls(source, line_numbers, values)
        return cls(source, line_numbers, _parse_slowly(source, lines, clean))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def require(self, is_valid: Vector | np.bool_, message: str) -> None:
        """Name the first row that is not valid. `message` is formatted with that row's values."""
        if not is_valid.all():
            k = int(np.argmin(is_valid))
            raise self.source.error(message.format(*self.values[k]), self.line_numbers[k])

    def indices(self) -> Indices:
        """The first two columns, as integers."""
        self.require(
            are_indices(self.values[:, :2]).all(axis=1), "{0:g} and {1:g} are not a row and a column"
        )
        return self.values[:, :2].real.astype(np.int64)

    def scalars(self, column: int, expected: str) -> Vector:
        """This column, with the next as its imaginary part if there is one. `expected` describes a line."""
        if self.width not in (column + 1, column + 2):
            raise self.source.error(f"each line must have {expected}", self.line_numbers[0])
        real = self.values[:, column]
        return real if self.width == column + 1 else real + 1j * self.values[:, -1]

    def to_matrix(self, shape: tuple[int, int], first: int) -> sp.coo_array:
        """The matrix whose entries are the rows i, j, value. The indices count from `first`."""
        require_memory_for(self.source, shape)
        if not len(self):
            return sp.coo_array(shape)
        values = self.scalars(2, "a row, a column and a value")
        indices = self.indices() - first
        self.require(
            ((indices >= 0) & (indices < shape)).all(axis=1),
            "({0.real:.0f}, {1.real:.0f}) is outside the "
            f"{shape[0]}×{shape[1]} matrix that the file declares, counted from {first}",
        )
        return sp.coo_array((values, tuple(indices.T)), shape)


def _parse_slowly(source: Source, lines: Lines, clean: Callable[[str], str]) -> Vector:
    """Unlike NumPy's parser, this accepts Fortran's exponents and complex values, and names a wrong line."""
    width = Counter(len(clean(line).split()) for _, line in reversed(lines)).most_common(1)[0][0]
    values = []
    for number, line in lines:
        words = clean(line).split()
        row = [real_or_complex(word) for word in words]
        if None in row:
            raise source.error(not_a_number(words[row.index(None)]), number)
        if len(row) != width:
            message = f"{len(row)} numbers, where other lines have {width}: mend this line, or take it out"
            raise source.error(message, number)
        values += row
    return np.array(values).reshape(-1, width)


def are_indices(values: Vector) -> Vector:
    """For each value, whether it is a whole number that is not negative."""
    return (values.real >= 0) & (values.real < 2**53) & (values == np.rint(values.real))


def from_rows_of_pairs(source: Source, lines: Lines, label: re.Pattern[str]) -> sp.coo_array:
    """The matrix from rows that are printed as a label with the row's number, then (column, value) pairs.

    No width is printed, so it follows from the largest column.
    """
    height = 0
    entries: Lines = []
    for number, line in lines:
        start = label.match(line)
        if start:
            if int(start[1]) != height:
                raise source.error(
                    f"row {height} is expected here: a file must hold one whole matrix", number
                )
            height += 1
        pairs = line[start.end() :] if start else line
        if not height or _PAIR.sub("", pairs).strip():
            raise source.error(f"(column, value) pairs are expected here, not {line[:60]!r}", number)
        entries += [(number, f"{height - 1} {j} {value}") for j, value in _PAIR.findall(pairs)]
    table = Table.parse(source, entries)
    width = int(table.indices()[:, 1].max()) + 1 if entries else height
    return table.to_matrix((height, width), first=0)
