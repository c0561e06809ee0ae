"""A vector as a column of text or CSV, as people and spreadsheets save it. Rank 0 reads the whole file.

A matrix in such a file is read by `triplets`.
"""

import csv
import re
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.io import triplets
from parcg.io.numbers import decimal, not_a_number
from parcg.io.source import ALL, Source
from parcg.io.whole import matrix_from_first, vector_from_first
from parcg.parallel.layout import Layout

_MAX_HEADER_LINES = 10
_STARTS_LIKE_A_NUMBER = re.compile(r"[(+-]*(?:[.,]?\d|(?:nan|inf|infinity)$)|#(?:N/A|\w+/?0?[!?])", re.I)
_LIKE_A_BAD_VALUE = re.compile(r"(?:\d+ )?(?:n/?a|null|none|[?-]|[^\s\d:=]+ ?[+-]?\d*\.\d+)", re.I)
_WITH_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[ed][+-]?\d+)?", re.I | re.A)
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_UNLIKE_TWO_NUMBERS = re.compile(r"-0,|.*,(?:0\d|\d{7}|\d+[eEdD])")


class _Line(NamedTuple):
    number: int
    cells: list[str]


def recognises(head: bytes) -> bool:
    return b"\0" not in head


def read_matrix(source: Source) -> tuple[sp.csr_array, Layout]:
    if not source.head.strip():
        raise source.error("the file is empty")
    return matrix_from_first(source, lambda: triplets.load(source))


def read_vector(source: Source, layout: Layout | None) -> Vector:
    return vector_from_first(source, lambda: _Column(source).values(), layout)


class _Column:
    def __init__(self, source: Source) -> None:
        self._source = source
        lines = source.text_lines()
        self._lines = [(n, line) for n, line in lines if line.strip('",;\t ') and not _is_comment(line)]
        self._comments = [
            line.lstrip("#% ") for _, line in lines[:_MAX_HEADER_LINES] if line and _is_comment(line)
        ]

    def values(self) -> Vector:
        data = "\n".join(
            line for _, line in self._lines[-20:] if _STARTS_LIKE_A_NUMBER.match(line.strip('",;'))
        )
        delimiter = next((mark for mark in ";\t" if mark in data), ",")
        header_lines, rows = self._split(delimiter)
        if self._source.column is not None:
            columns = [self._convert(cells) for cells in self._named_columns(header_lines, rows)]
            return columns[0] if len(columns) == 1 else np.column_stack(columns)
        if delimiter == "," and self._commas_are_decimal(header_lines, rows):
            rows = [_Line(row.number, [",".join(row.cells)]) for row in rows]
        if len(rows) == 1:
            cells = [(rows[0].number, cell) for cell in rows[0].cells]
        else:
            is_numbered = _starts_with_row_numbers(rows) and all(len(row.cells) == 2 for row in rows)
            for row in rows:
                if len(row.cells) > 1 and not is_numbered:
                    raise self._error(
                        row.number,
                        f"{len(row.cells)} columns, where a vector has one: name it with column=, or "
                        'take them all with column="all"',
                    )
            cells = [(row.number, row.cells[-1]) for row in rows]
        return self._convert(cells)

    def _named_columns(self, header_lines: list[_Line], rows: list[_Line]) -> list[list[tuple[int, str]]]:
        """The columns that the caller asked for, each as a list of (line number, cell)."""
        width = len(rows[0].cells)
        for row in rows:
            if len(row.cells) != width:
                raise self._error(
                    row.number, f"{len(row.cells)} filled cells, where the first row has {width}"
                )
        # NumPy writes the header as a comment.
        headers = [re.split(r"[\s,;]+", line) for line in self._comments]
        headers += [
            names
            for header_line in header_lines
            for names in (" ".join(header_line.cells).split(), header_line.cells)
        ]
        names = next(
            ([name.strip() for name in each] for each in reversed(headers) if len(each) == width), []
        )
        if self._source.column == ALL and ALL not in names:
            # pandas writes the rows' numbers first, in a column with no name.
            is_unnamed = bool(header_lines) and not header_lines[-1].cells[0].strip()
            first = 1 if is_unnamed and width > 1 and _starts_with_row_numbers(rows) else 0
            return [[(row.number, row.cells[k]) for row in rows] for k in range(first, width)]
        if isinstance(self._source.column, str) and header_lines and not names:
            raise self._error(
                header_lines[-1].number, f"the header does not name {width} columns: give a number"
            )
        k = self._source.column_among(width, names)
        return [[(row.number, row.cells[k]) for row in rows]]

    def _split(self, delimiter: str) -> tuple[list[_Line], list[_Line]]:
        """Split into the header lines and the rows of numbers. The rows lose their empty cells."""
        header_lines: list[_Line] = []
        rows: list[_Line] = []
        for number, line in self._lines:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise self._error(number, str(error)) from error
            filled = [cell.strip() for cell in cells if cell.strip()]
            words = [word for cell in filled for word in cell.split()]
            is_header = not rows and (
                not all(map(_STARTS_LIKE_A_NUMBER.match, words[:2])) or (not header_lines and line == ",0")
            )  # ",0" is the header that pandas gives a nameless column
            if is_header and header_lines and _LIKE_A_BAD_VALUE.fullmatch(" ".join(filled)):
                raise self._error(number, not_a_number(line))
            has_bad_first_cell = is_header and len(filled) > 1 and None not in map(decimal, filled[1:])
            if has_bad_first_cell and header_lines and len(cells) == len(header_lines[-1].cells):
                raise self._error(number, not_a_number(filled[0]))
            if (
                not is_header
                and header_lines
                and len(filled) < len(cells) == sum(map(bool, header_lines[-1].cells))
            ):
                raise self._error(number, "a cell is empty")
            if is_header and len(header_lines) == _MAX_HEADER_LINES:
                break
            (header_lines if is_header else rows).append(_Line(number, cells if is_header else words))
        if not rows:
            raise self._source.error("this holds no column of numbers, alone or beside its row numbers")
        return header_lines, rows

    def _commas_are_decimal(self, header_lines: list[_Line], rows: list[_Line]) -> bool:
        """Whether a line such as 1,5 is one number, not two. Raises `InputError` if that is unclear."""
        pairs = [_Line(row.number, [",".join(row.cells)]) for row in rows if len(row.cells) > 1]
        if not pairs or not all(_WITH_DECIMAL_COMMA.fullmatch(pair.cells[0]) for pair in pairs):
            return False
        if len(pairs) < len(rows):
            return True
        if header_lines and len(header_lines[-1].cells) == 2:
            return False
        if not _starts_with_row_numbers(rows) and (
            header_lines or any(_UNLIKE_TWO_NUMBERS.match(p.cells[0]) for p in pairs)
        ):
            return True
        raise self._error(
            pairs[0].number,
            f"{pairs[0].cells[0]!r} is ambiguous: one number with a decimal comma, or two columns. Save the "
            "file with decimal points",
        )

    def _convert(self, cells: list[tuple[int, str]]) -> Vector:
        commas = [(number, cell) for number, cell in cells if _WITH_DECIMAL_COMMA.fullmatch(cell)]
        if commas and (
            any("." in c for _, c in cells) or all(_LIKE_THOUSANDS.fullmatch(c) for _, c in commas)
        ):
            raise self._error(
                commas[0][0],
                f"{commas[0][1]!r} is ambiguous: a decimal comma, or a comma between thousands. Save the "
                "file with decimal points and no grouping",
            )
        values = []
        for number, cell in cells:
            values.append(_number(cell.replace(",", ".") if commas else cell))
            if values[-1] is None:
                raise self._error(number, not_a_number(cell))
        return np.array(values)

    def _error(self, line: int, message: str) -> Exception:
        return self._source.error(message, line=line)


def _is_comment(line: str) -> bool:
    return line[0] in "#%" and not _STARTS_LIKE_A_NUMBER.match(line)


def _starts_with_row_numbers(rows: list[_Line]) -> bool:
    """Whether the first cells are 0, 1, 2, … or 1, 2, 3, …."""
    return len(rows) > 1 and any(
        all(row.cells[0] == str(k) for k, row in enumerate(rows, first)) for first in (0, 1)
    )


def _number(cell: str) -> complex | None:
    if cell.rstrip(")")[-1:] not in ("i", "j"):
        return decimal(cell)
    try:
        value = complex(cell.replace("i", "j").replace("+-", "-"))
    except ValueError:
        return None
    return value if np.isfinite(value) else None
