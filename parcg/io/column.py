"""A vector as a column of text or CSV, as people and spreadsheets save it."""

import csv
import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.io.header import GROUPED, MAX_LINES, has_default_names, is_index_name
from parcg.io.numbers import decimal, not_a_number, real_or_complex
from parcg.io.source import ALL, Lines, Source, vector_or_columns
from parcg.io.table import Table
from parcg.parallel.layout import Layout

_MFEM_WIDTH = 8  # the values on a line of MFEM's Vector::Print
_STARTS_LIKE_A_NUMBER = re.compile(r"[(+-]*(?:[.,]?\d|(?:nan|inf|infinity)$)|#(?:N/A|\w+/?0?[!?])", re.I)
_LIKE_A_BAD_VALUE = re.compile(r"(?:\d+ )?(?:n/?a|null|none|[?-]|[^\s\d:=]+ ?[+-]?\d*\.\d+)", re.I)
_WITH_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[ed][+-]?\d+)?", re.I | re.A)
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_UNLIKE_TWO_NUMBERS = re.compile(r"-0,|.*,(?:0\d|\d{7}|\d+[eEdD])")
_WORD_WITH_ANY_COMMA = re.compile(r"[+-]?\d+(?:,\d+)?(?:[eE][+-]?\d+)?")
_UNLIKE_WHOLE_NUMBERS = re.compile(r"-0,[0-9]|,0[0-9]")
_MISSING = ("n/a", "N/A", "NA", "NULL", "null", "None")
_AXES = ["x", "y", "z"]


class _Line(NamedTuple):
    number: int
    cells: list[str]


def load(source: Source, layout: Layout | None) -> Vector:
    text = _Text(source)
    if source.column is None:
        return _convert(source, text.only_column(layout))
    columns = [[(row.number, row.cells[k]) for row in text.rows] for k in text.requested_columns()]
    return vector_or_columns(np.column_stack([_convert(source, cells) for cells in columns]))


class _Text:
    """A file's lines, split into `header_lines` and `rows` of numbers. The columns have `names`, or none."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.is_indented = False
        self.quotes_first_cell = False
        lines = source.text_lines()
        comments = [line.lstrip("#% ") for _, line in lines[:MAX_LINES] if line and _is_comment(line)]
        # A line of "" is a missing value in a table of one column, not a blank row.
        lines = [(n, line) for n, line in lines if line.strip('",;\t ') or line == '""']
        lines = [(n, line) for n, line in lines if not _is_comment(line)]
        sample = [line for _, line in lines[-20:] if _STARTS_LIKE_A_NUMBER.match(line.strip('",;'))]
        self.marks = [mark for mark in ";\t," if any(mark in line for line in sample)]
        self.delimiter = self.marks[0] if self.marks else ","
        if self.delimiter == "," and any(map(_has_blanks_and_decimal_commas, sample)):
            self.delimiter = " "
        self.header_lines, self.rows = self._split(lines)
        self.names = self._names(comments)

    def only_column(self, layout: Layout | None) -> Lines:
        """The cells of a file that holds one vector: a column, perhaps with row numbers, or a row."""
        rows = self.rows
        if self.delimiter == "," and self._commas_are_decimal():
            return [(row.number, ",".join(row.cells)) for row in rows]
        is_bare = not self.header_lines and not self.marks
        if len(rows) == 1 or (is_bare and _is_wrapped_vector(rows, layout)):
            return [(row.number, cell) for row in rows for cell in row.cells]
        is_numbered = all(len(row.cells) == 2 for row in rows) and (
            _starts_with_row_numbers(rows) or self._is_index(0)
        )
        for row in rows:
            if len(row.cells) > 1 and not is_numbered:
                raise self._error(
                    row.number,
                    f"{len(row.cells)} columns, where a vector has one: name it with column=, or take them "
                    'all with column="all"',
                )
        return [(row.number, row.cells[-1]) for row in rows]

    def requested_columns(self) -> list[int]:
        """The indices of the columns that the caller asked for."""
        rows = self.rows
        if self.delimiter == "," and "," in self.marks:
            self._require_commas_to_separate()
        width = len(rows[0].cells)
        for row in rows:
            if len(row.cells) != width:
                raise self._error(
                    row.number, f"{len(row.cells)} filled cells, where the first row has {width}"
                )
        if not self.header_lines and has_default_names(rows[0].cells) and _are_written_as_reals(rows[1:], 0):
            raise self._error(
                rows[0].number,
                "this is ambiguous: a row of values, or the names that pandas gives to columns. Name the "
                "columns in a header of words",
            )
        if self.source.column == ALL and ALL not in self.names:
            return self._data_columns()
        if isinstance(self.source.column, str) and self.header_lines and not self.names:
            raise self._error(
                self.header_lines[-1].number, f"the header does not name {width} columns: give a number"
            )
        return [self.source.column_among(width, self.names)]

    def _names(self, comments: list[str]) -> list[str]:
        """A name for each column, from the nearest line above that has as many. It may be empty."""
        width = len(self.rows[0].cells)
        headers = [re.split(r"[\s,;]+", line) for line in comments]  # as NumPy writes a header
        for line in self.header_lines:
            cells = [cell.strip() for cell in line.cells]
            words = [word.strip('"') for word in " ".join(cells).split()]
            headers += [words, [cell for cell in cells if cell]]
            headers.append([] if any(cells[width:]) else cells[:width])
        if self.is_indented:  # an empty first column is no index
            headers = [names for names in headers if all(names)]
        fitting = [names for names in reversed(headers) if len(names) == width]
        # A line of units may stand below the names.
        preferred = (names for names in fitting if self.source.column in names or any(map(_is_axis, names)))
        if fitting:
            return next(preferred, fitting[0])
        # R's write.table leaves the rows' names out of the header.
        if self.header_lines and (self.quotes_first_cell or _starts_with_row_numbers(self.rows)):
            return next((["", *names] for names in reversed(headers[-3:]) if len(names) == width - 1 > 0), [])
        return []

    def _data_columns(self) -> list[int]:
        """All the columns but the rows' numbers. Coordinates come in the order x, y, z."""
        names = self.names
        rows = self.rows
        if not names and _could_be_numbered(rows):
            raise self._error(
                rows[0].number,
                "the first column is ambiguous: values, or the rows' numbers. Add a header, such as "
                "'index x y', or name one column with column=",
            )
        columns = list(range(len(rows[0].cells)))
        if len(names) < 2:
            return columns
        columns = [k for k in columns if not self._is_index(k)] or columns
        if columns[0] == 0 and not _is_axis(names[0]) and all(map(_is_axis, names[1:])):
            columns = columns[1:] if _could_be_numbered(rows) else columns
        if sorted(_plain(names[k]) for k in columns) == _AXES[: len(columns)]:
            columns.sort(key=lambda k: _plain(names[k]))
        return columns

    def _is_index(self, k: int) -> bool:
        """Whether the header marks column `k` as the rows' numbers."""
        names = self.names
        if len(names) < 2 or not is_index_name(names[k]) or (k and not names[k]):
            return False
        labels = [decimal(row.cells[k]) for row in self.rows]
        if names[k] and not all(label is not None and label.is_integer() for label in labels):
            return False
        for row, (previous, label) in zip(self.rows[1:], pairwise(labels), strict=True):
            if previous is None or label is None or label <= previous:
                raise self._error(
                    row.number,
                    f"the index {row.cells[k]!r} does not rise, so the order of the rows is ambiguous. Sort "
                    "them by it, or take it out",
                )
        return True

    def _require_commas_to_separate(self) -> None:
        """Refuse a table of whole numbers whose commas could be decimal ones."""
        rows = self.rows
        if len(rows[0].cells) < 2 or self.names:
            return
        if not all(cell.lstrip("+-").isdigit() for row in rows for cell in row.cells):
            return
        is_twice_the_header = any(
            len(rows[0].cells) == 2 * len(line.cells) for line in self.header_lines[-1:]
        )
        if is_twice_the_header or any(_UNLIKE_WHOLE_NUMBERS.search(",".join(row.cells)) for row in rows):
            raise self._error(
                rows[0].number,
                f"{','.join(rows[0].cells)!r} is ambiguous: decimal commas, or commas between columns. Save "
                "the file with decimal points",
            )

    def _words(self, number: int, cells: list[str]) -> list[str]:
        """The numbers in a row's cells. Blanks separate numbers too, unless they stand between thousands."""
        words = []
        for cell in cells:
            parts = cell.split()
            if len(parts) > 1 and GROUPED.fullmatch(cell):
                if " " not in cell:  # a no-break space, which a spreadsheet writes only between thousands
                    parts = ["".join(parts)]
                elif len(cells) > 1 or parts[1].startswith("0"):
                    raise self._error(
                        number,
                        f"{cell!r} is ambiguous: one number with a space between thousands, or several. "
                        "Save the file with no grouping",
                    )
            words += parts
        return words

    def _split(self, lines: Lines) -> tuple[list[_Line], list[_Line]]:
        """Split into the header lines and the rows of numbers. The rows lose their empty cells."""
        header_lines: list[_Line] = []
        rows: list[_Line] = []
        first_cells: list[str] = []
        for number, line in lines:
            try:
                cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise self._error(number, str(error)) from error
            filled = [cell.strip() for cell in cells if cell.strip()]
            words = [word for cell in filled for word in cell.split()]
            if not filled:
                raise self._error(number, "a cell is empty")
            is_header = not rows and (
                not all(map(_STARTS_LIKE_A_NUMBER.match, words[:2]))
                or (not header_lines and not cells[0] and has_default_names(cells[1:]))
            )
            if is_header and (
                _is_row_with_bad_value(filled if len(filled) > 1 else words)
                or (header_lines and _LIKE_A_BAD_VALUE.fullmatch(" ".join(filled)))
            ):
                raise self._error(number, not_a_number(next((c for c in filled if decimal(c) is None), line)))
            has_bad_first_cell = is_header and len(filled) > 1 and None not in map(decimal, filled[1:])
            if has_bad_first_cell and header_lines and len(cells) == len(header_lines[-1].cells):
                raise self._error(number, not_a_number(filled[0]))
            if (
                not is_header
                and header_lines
                and len(filled) < len(cells) == sum(map(bool, header_lines[-1].cells))
            ):
                raise self._error(number, "a cell is empty")
            if is_header and len(header_lines) == MAX_LINES:
                break
            if is_header:
                header_lines.append(_Line(number, cells))
                continue
            if not rows:
                first_cells = cells
                self.is_indented = not cells[0].strip()
                self.quotes_first_cell = line.startswith(f'"{cells[0]}"') and line.count('"') == 2
            elif (
                self.delimiter in ",;"
                and len(words) == len(rows[0].cells)
                and _is_shifted(cells, first_cells)
            ):
                raise self._error(number, "a cell is empty, here or in the first row")
            if len(words) > len(filled):
                words = self._words(number, filled)
            rows.append(_Line(number, words))
        if not rows:
            raise self.source.error("this holds no column of numbers, alone or beside its row numbers")
        return header_lines, rows

    def _commas_are_decimal(self) -> bool:
        """Whether a line such as 1,5 is one number, not two. Raises `InputError` if that is unclear."""
        pairs = [",".join(row.cells) for row in self.rows if len(row.cells) > 1]
        if not pairs or not all(map(_WITH_DECIMAL_COMMA.fullmatch, pairs)):
            return False
        if len(pairs) < len(self.rows):
            return True
        if self.header_lines and len(self.header_lines[-1].cells) == 2:
            return False
        rules_out_two_columns = self.header_lines or any(map(_UNLIKE_TWO_NUMBERS.match, pairs))
        if rules_out_two_columns and not _starts_with_row_numbers(self.rows):
            return True
        raise self._error(
            self.rows[0].number,
            f"{pairs[0]!r} is ambiguous: one number with a decimal comma, or two columns. Save the file with "
            "decimal points",
        )

    def _error(self, line: int, message: str) -> Exception:
        return self.source.error(message, line=line)


def _convert(source: Source, cells: Lines) -> Vector:
    """The numbers in one column's cells, which may have decimal commas."""
    commas = [(number, cell) for number, cell in cells if _WITH_DECIMAL_COMMA.fullmatch(cell)]
    if commas and (any("." in c for _, c in cells) or all(_LIKE_THOUSANDS.fullmatch(c) for _, c in commas)):
        number, cell = commas[0]
        raise source.error(
            f"{cell!r} is ambiguous: a decimal comma, or a comma between thousands. Save the file with "
            "decimal points and no grouping",
            number,
        )
    return Table.parse(source, cells, _with_decimal_point if commas else str).values[:, 0]


def _with_decimal_point(cell: str) -> str:
    """A cell that is no number stays as it is, since the error quotes it."""
    converted = cell.replace(",", ".")
    return cell if real_or_complex(converted) is None else converted


def _is_comment(line: str) -> bool:
    return line[0] in "#%" and not _STARTS_LIKE_A_NUMBER.match(line)


def _starts_with_row_numbers(rows: list[_Line]) -> bool:
    """Whether the first cells are 0, 1, 2, … or 1, 2, 3, …, however they are written."""
    return len(rows) > 1 and any(
        all(row.cells[0] == str(k) or decimal(row.cells[0]) == k for k, row in enumerate(rows, first))
        for first in (0, 1)
    )


def _could_be_numbered(rows: list[_Line]) -> bool:
    """Whether the first column counts the rows, and is the only one that is written as integers."""
    if len(rows) < 3 or len(rows[0].cells) < 2 or not _starts_with_row_numbers(rows):
        return False
    return rows[0].cells[0].isdigit() and _are_written_as_reals(rows, 1)


def _are_written_as_reals(rows: list[_Line], first: int) -> bool:
    """Whether there are cells from column `first` on, and none of them is written as an integer."""
    return bool(rows) and not any(cell.lstrip("+-").isdigit() for row in rows for cell in row.cells[first:])


def _is_shifted(cells: list[str], first_cells: list[str]) -> bool:
    """Whether two rows of several values have them in different cells."""
    if all(cells) and len(cells) == len(first_cells):
        return False
    places, first_places = ([k for k, cell in enumerate(row) if cell.strip()] for row in (cells, first_cells))
    return len(places) > 1 and places != first_places


def _is_row_with_bad_value(cells: list[str]) -> bool:
    """Whether a line that could pass for a header is a row of numbers, with one missing or invalid."""
    others = [cell for cell in cells if decimal(cell) is None]
    if len(others) != 1:
        return False
    has_extra_words = len(cells) > 1 and decimal(others[0].split()[-1]) is not None
    return others[0] in _MISSING or has_extra_words


def _has_blanks_and_decimal_commas(line: str) -> bool:
    return line.count(",") > 1 and all(map(_WORD_WITH_ANY_COMMA.fullmatch, line.split()))


def _plain(name: str) -> str:
    """A name in lower case, without a unit in brackets."""
    return re.split(r"[(\[]", name)[0].strip().lower()


def _is_axis(name: str) -> bool:
    return _plain(name) in _AXES


def _is_wrapped_vector(rows: list[_Line], layout: Layout | None) -> bool:
    """Whether these are one vector as MFEM prints it. Full lines alone could also be a table."""
    if any(len(row.cells) != _MFEM_WIDTH for row in rows[:-1]) or len(rows[-1].cells) > _MFEM_WIDTH:
        return False
    return len(rows[-1].cells) < _MFEM_WIDTH or (
        layout is not None and layout.size == _MFEM_WIDTH * len(rows)
    )
