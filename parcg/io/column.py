"""A vector as a column of text or CSV, as people and spreadsheets save it. Rank 0 reads all."""

import csv
import re
from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.io.numbers import decimal, not_a_number
from parcg.io.source import Source
from parcg.parallel.layout import Layout
from parcg.parallel.memory import require_local_memory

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


def read_matrix(source: Source) -> None:
    if not source.head.strip():
        raise source.error("the file is empty")
    raise source.error(
        "this text is not a matrix: it has neither the %%MatrixMarket line nor a Harwell-Boeing header"
    )


def read_vector(source: Source, layout: Layout | None) -> Vector:
    with source.mpi.together():
        whole = _Column(source).values() if source.mpi.rank == 0 else np.empty(0)
    return source.vector_layout(source.mpi.broadcast(whole.shape), layout).scatter(whole)


class _Column:
    def __init__(self, source: Source) -> None:
        require_local_memory(20 * source.size, source.path)
        self._source, raw = source, source.read(0, source.size)
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeError:
            text = raw.decode("latin-1")  # whichever code page it is, the digits are ASCII
        text = text.replace("\N{MINUS SIGN}", "-").rstrip("\x1a")
        lines = [(number, line.strip()) for number, line in enumerate(re.split(r"\r*\n|\r", text), 1)]
        self._lines = [(n, line) for n, line in lines if line.strip('",;\t ') and not _is_comment(line)]

    def values(self) -> Vector:
        data = "\n".join(
            line for _, line in self._lines[-20:] if _STARTS_LIKE_A_NUMBER.match(line.strip('",;'))
        )
        delimiter = next((mark for mark in ";\t" if mark in data), ",")
        titles, rows = self._split(delimiter)
        if delimiter == "," and self._commas_are_decimal(titles, rows):
            rows = [_Line(row.number, [",".join(row.cells)]) for row in rows]
        if len(rows) == 1:
            cells = [(rows[0].number, cell) for cell in rows[0].cells]
        else:
            numbered = _counts_rows(rows) and all(len(row.cells) == 2 for row in rows)
            for row in rows:
                if len(row.cells) > 1 + numbered:
                    raise self._error(row.number, f"{len(row.cells)} columns, where a vector has one")
            cells = [(row.number, row.cells[-1]) for row in rows]
        return self._convert(cells)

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
