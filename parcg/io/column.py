"""A vector as a column of text or CSV, as people and spreadsheets save it. Rank 0 reads all.

Text in which a matrix is looked for goes to `triplets`.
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

_MOST_TITLES = 10
_STARTS_LIKE_A_NUMBER = re.compile(r"[(+-]*(?:[.,]?\d|(?:nan|inf|infinity)$)|#(?:N/A|\w+/?0?[!?])", re.I)
_LIKE_A_SPOILT_VALUE = re.compile(r"(?:\d+ )?(?:n/?a|null|none|[?-]|[^\s\d:=]+ ?[+-]?\d*\.\d+)", re.I)
_WITH_COMMA = re.compile(r"[+-]?\d+,\d+(?:[ed][+-]?\d+)?", re.I | re.A)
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
        self._source, lines = source, source.text_lines()
        self._lines = [(n, line) for n, line in lines if line.strip('",;\t ') and not _is_comment(line)]
        self._comments = [
            line.lstrip("#% ") for _, line in lines[:_MOST_TITLES] if line and _is_comment(line)
        ]

    def values(self) -> Vector:
        data = "\n".join(
            line for _, line in self._lines[-20:] if _STARTS_LIKE_A_NUMBER.match(line.strip('",;'))
        )
        delimiter = next((mark for mark in ";\t" if mark in data), ",")
        titles, rows = self._split(delimiter)
        if self._source.column is not None:
            columns = [self._convert(cells) for cells in self._named_columns(titles, rows)]
            return columns[0] if len(columns) == 1 else np.column_stack(columns)
        if delimiter == "," and self._commas_are_decimal(titles, rows):
            rows = [_Line(row.number, [",".join(row.cells)]) for row in rows]
        if len(rows) == 1:
            cells = [(rows[0].number, cell) for cell in rows[0].cells]
        else:
            numbered = _counts_rows(rows) and all(len(row.cells) == 2 for row in rows)
            for row in rows:
                if len(row.cells) > 1 + numbered:
                    raise self._error(
                        row.number,
                        f"{len(row.cells)} columns, where a vector has one: name it with column=, or "
                        'take them all with column="all"',
                    )
            cells = [(row.number, row.cells[-1]) for row in rows]
        return self._convert(cells)

    def _named_columns(self, titles: list[_Line], rows: list[_Line]) -> list[list[tuple[int, str]]]:
        width = len(rows[0].cells)
        for row in rows:
            if len(row.cells) != width:
                raise self._error(
                    row.number, f"{len(row.cells)} filled cells, where the first row has {width}"
                )
        # NumPy writes the header as a comment.
        headers = [re.split(r"[\s,;]+", line) for line in self._comments]
        headers += [names for title in titles for names in (" ".join(title.cells).split(), title.cells)]
        names = next(
            ([name.strip() for name in each] for each in reversed(headers) if len(each) == width), []
        )
        if self._source.column == ALL and ALL not in names:
            # pandas writes the rows' numbers first, in a column with no name.
            first = int(bool(titles) and not titles[-1].cells[0].strip() and width > 1 and _counts_rows(rows))
            return [[(row.number, row.cells[k]) for row in rows] for k in range(first, width)]
        if isinstance(self._source.column, str) and titles and not names:
            raise self._error(titles[-1].number, f"the header does not name {width} columns: give a number")
        k = self._source.column_among(width, names)
        return [[(row.number, row.cells[k]) for row in rows]]

    def _split(self, delimiter: str) -> tuple[list[_Line], list[_Line]]:
        """The lines above the numbers, and those of the numbers, without their empty cells."""
        titles: list[_Line] = []
        rows: list[_Line] = []
        for number, line in self._lines:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise self._error(number, str(error)) from error
            filled = [cell.strip() for cell in cells if cell.strip()]
            words = [word for cell in filled for word in cell.split()]
            is_title = not rows and (
                not all(map(_STARTS_LIKE_A_NUMBER.match, words[:2])) or (not titles and line == ",0")
            )  # ",0" is the header that pandas gives a nameless column
            if is_title and titles and _LIKE_A_SPOILT_VALUE.fullmatch(" ".join(filled)):
                raise self._error(number, not_a_number(line))
            is_spoilt_row = is_title and len(filled) > 1 and None not in map(decimal, filled[1:])
            if is_spoilt_row and titles and len(cells) == len(titles[-1].cells):
                raise self._error(number, not_a_number(filled[0]))
            if not is_title and titles and len(filled) < len(cells) == sum(map(bool, titles[-1].cells)):
                raise self._error(number, "a cell is empty")
            if is_title and len(titles) == _MOST_TITLES:
                break
            (titles if is_title else rows).append(_Line(number, cells if is_title else words))
        if not rows:
            raise self._source.error("this holds no column of numbers, alone or beside its row numbers")
        return titles, rows

    def _commas_are_decimal(self, titles: list[_Line], rows: list[_Line]) -> bool:
        """Whether lines such as 1,5 hold one number each. Refuses to guess."""
        pairs = [_Line(row.number, [",".join(row.cells)]) for row in rows if len(row.cells) > 1]
        if not pairs or not all(_WITH_COMMA.fullmatch(pair.cells[0]) for pair in pairs):
            return False
        if len(pairs) < len(rows):
            return True
        if titles and len(titles[-1].cells) == 2:
            return False
        if not _counts_rows(rows) and (titles or any(_UNLIKE_TWO_NUMBERS.match(p.cells[0]) for p in pairs)):
            return True
        raise self._error(
            pairs[0].number,
            f"{pairs[0].cells[0]!r} is ambiguous: one number with a decimal comma, or two columns. Save the "
            "file with decimal points",
        )

    def _convert(self, cells: list[tuple[int, str]]) -> Vector:
        commas = [(number, cell) for number, cell in cells if _WITH_COMMA.fullmatch(cell)]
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


def _counts_rows(rows: list[_Line]) -> bool:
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
