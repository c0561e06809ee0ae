"""A matrix as text lines of i, j and a value, as for MATLAB's spconvert, or as a table with a header."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.io import header
from parcg.io.entries import are_indices, checked_indices, from_table
from parcg.io.numbers import decimal, parse_table
from parcg.io.source import Source

_SEPARATORS = str.maketrans(',;"', "   ")
_BRACKETED_INDICES = re.compile(r"^\(([\d, ]+)\)")  # as MATLAB and SciPy print it
_WITH_DECIMAL_COMMA = re.compile(r".*\d[ \t;]+[+-]?\d+,\d|.*[\t;][+-]?\d{1,3}(?:[.\s]\d{3})+,\d+$")
_CELL_WITH_DECIMAL_COMMA = re.compile(r"[+-]?\d+(?:[.\s]\d{3})*,\d+(?:[eE][+-]?\d+)?")
_FOUR_INTEGERS = re.compile(r"\d+,\d+,[+-]?\d+,\d+$")
_MISSING = r"#N/A|#[A-Z]+/?0?[!?]|(?i:nan|n/?a|null|none)\b"
_STARTS_LIKE_A_NUMBER = re.compile(rf"[+-]?\.?\d|(?:{_MISSING})\s+[+-]?\.?\d")
_MAX_HEADER_LINES = 10
_AS_MATRIX_MARKET = "save it as Matrix Market, whose header says so"


@dataclass
class _Text:
    """The file's lines, sorted into the data and what stands above them."""

    numbers: list[int] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    """The data, separated by blanks."""
    first: str = ""
    last: str = ""
    """The first and the last line of data, as they are written."""
    names: list[str] = field(default_factory=list)
    header_number: int = 0
    is_under_header: bool = False
    """Whether a line that is no comment names the indices. A short line under it lacks a value."""
    four_integers: int = 0
    """The first line such as 1,1,2,5, whose last comma could be a decimal one."""


def load(source: Source) -> sp.coo_array:
    text = _read(source)
    first_words = text.lines[0].split()
    may_have_size = len(text.lines) > 1 and len(first_words) < len(text.lines[-1].split())
    skipped = int(may_have_size and not text.is_under_header and _as_size(first_words) is not None)
    line_numbers = text.numbers[skipped:]
    table = parse_table(source, line_numbers, text.lines[skipped:])
    order = _columns(source, text, table)
    is_in_order = order == list(range(table.shape[1]))
    if not is_in_order:
        table = table[:, order]
    if is_in_order and not skipped and _first_line_is_no_entry(source, text, table):
        skipped = 1
        line_numbers = line_numbers[1:]
        table = table[1:]
    indices = checked_indices(source, line_numbers, table)
    if not skipped and not _names_indices(text.names) and len(table) == table.shape[1]:
        raise source.error(f"this is ambiguous: a dense matrix, or lines of i, j, value; {_AS_MATRIX_MARKET}")
    first = int(indices.min())
    if first > 1:
        raise source.error(f"the least index is {first}, so it is ambiguous whether they count from 0 or 1")
    shape = (int(indices[:, 0].max()) + 1 - first, int(indices[:, 1].max()) + 1 - first)
    if skipped and not header.has_default_names(first_words):
        shape = _declared_shape(source, text, shape, len(table))
        has_empty_cell = len(first_words) < len(re.split("[,;]", text.first))
        if may_have_size and has_empty_cell and not (indices + 1 - first == shape).all(axis=1).any():
            raise source.error(
                f"{text.first!r} is ambiguous: an entry with an empty cell, or the size. Fill the cell, or "
                "take out its separator",
                line=text.numbers[0],
            )
    matrix = from_table(source, line_numbers, table, shape, first)
    _require_one_whole_matrix(source, line_numbers, matrix)
    return matrix


def _read(source: Source) -> _Text:
    text = _Text()
    header_lines = 0
    comment = (0, "")
    for number, given in _without_remarks(source.text_lines()):
        line = _BRACKETED_INDICES.sub(r"\1 ", given) if given.startswith("(") else given
        line = line.translate(_SEPARATORS).strip()
        if not line:
            continue
        if line[0] in "#%" and not _STARTS_LIKE_A_NUMBER.match(line):
            comment = comment if text.lines else (number, given.lstrip("#% \t,;"))
            continue
        if not text.lines and _is_header(given, line):
            header_lines += 1
            if header_lines <= _MAX_HEADER_LINES:
                text.header_number = number
                text.names = header.split(given)
                continue
        if "," in given:
            if (" " in given or ";" in given or "\t" in given) and _WITH_DECIMAL_COMMA.match(given):
                raise source.error("write a decimal point, not a comma, in each value", line=number)
            if not text.four_integers and _FOUR_INTEGERS.match(given):
                text.four_integers = number
        text.numbers.append(number)
        text.lines.append(line)
        text.first = text.first or given
        text.last = given
    text.is_under_header = _names_indices(text.names)
    if not text.is_under_header and _is_header_in_comment(header.split(comment[1])):
        text.header_number = comment[0]  # NumPy writes the header as a comment
        text.names = header.split(comment[1])
    widths = {len(line.split()) for line in text.lines[1:2] + text.lines[-1:]}
    if not widths or header_lines > _MAX_HEADER_LINES or not (widths & {3, 4} or _names_indices(text.names)):
        raise source.error(
            "this text is not a matrix: it has neither the %%MatrixMarket line, nor a Harwell-Boeing header, "
            "nor lines of i, j, value"
        )
    return text


def _is_header(given: str, line: str) -> bool:
    is_from_pandas = given[0] in ",;" and len(line.split()) > 2 and header.has_default_names(line.split())
    return is_from_pandas or not _STARTS_LIKE_A_NUMBER.match(line)


def _names_indices(names: list[str]) -> bool:
    roles = header.roles(names)
    return len(names) > 2 and roles.count("row") == 1 and roles.count("column") == 1


def _is_header_in_comment(names: list[str]) -> bool:
    """A comment may be prose, so it must start with the indices' names, or name the values too."""
    roles = header.roles(names)
    return _names_indices(names) and ({*roles[:2]} == {"row", "column"} or "value" in roles)


def _without_remarks(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """The lines without any further columns that a header names, and that hold no numbers."""
    starts = (
        k for k, (_, line) in enumerate(lines[:_MAX_HEADER_LINES]) if _names_indices(header.split(line))
    )
    start = next(starts, None)
    if start is None:
        return lines
    names = header.split(lines[start][1])
    roles = header.roles(names)
    if len(names) < 4 or "value" not in roles:
        return lines
    remarks = {k for k, role in enumerate(roles) if not role}
    rows = []
    for number, line in lines[start:]:
        cells = header.split(line)
        remarks -= {k for k in remarks if k < len(cells) and decimal(cells[k]) is not None}
        if not remarks or len(cells) > len(names):
            return lines
        rows.append((number, cells))
    kept = [k for k in range(len(names)) if k not in remarks]
    return [(number, ";".join(cells[k] for k in kept if k < len(cells))) for number, cells in rows]


def _columns(source: Source, text: _Text, table: Vector) -> list[int]:
    """The table's columns that hold the row, the column, the value, and any imaginary part."""
    width = table.shape[1]
    _require_one_number_per_cell(source, text, width)
    names = text.names if len(text.names) == width else [name for name in text.names if name]
    if len(names) != width and len(" ".join(names).split()) == width:
        names = " ".join(names).split()
    if len(names) == width - 1 and _names_indices(names) and _has_row_numbers(table):
        names = ["", *names]  # as R's write.table has it
    if len(names) == width:
        return _named_columns(source, text, names, table)
    if text.four_integers:
        raise source.error(
            "write a decimal point, not a comma, in each value; or if there are four columns, name them in a "
            "header",
            line=text.four_integers,
        )
    roles = [role for role in header.roles(names) if role in ("row", "column")]
    if width not in (3, 4) or roles == ["column", "row"]:
        raise source.error(
            f"there are {width} columns: name each in a header, such as 'row column value'",
            line=text.numbers[0],
        )
    if width == 4 and _has_row_numbers(table):
        raise source.error(
            "this is ambiguous: a line number, i, j and a value, or i, j and a complex value. Add the header "
            "'index row column value', or 'row column real imaginary'",
            line=text.numbers[0],
        )
    return list(range(width))


def _require_one_number_per_cell(source: Source, text: _Text, width: int) -> None:
    """Refuse values such as "2,5" and 1 000.5, which would pass for a real and an imaginary part."""
    cells = [cell for cell in header.split(text.last) if cell]
    if not 2 < len(cells) < width:
        return
    for cell in cells:
        if header.GROUPED.fullmatch(cell) or _CELL_WITH_DECIMAL_COMMA.fullmatch(cell):
            message = f"{cell!r} is ambiguous: write a decimal point, and no grouping of thousands"
            raise source.error(message, line=text.numbers[-1])


def _has_row_numbers(table: Vector) -> bool:
    """Whether the first column could number the lines, with the indices in the next two."""
    if table.shape[1] < 4 or not are_indices(table[:, :3]).all():
        return False
    first, second, third = table[:, :3].real.T
    if (first == second).all() and (first != third).any():  # a complex diagonal
        return False
    return len(np.unique(first)) == len(first) or first.max() > second.max() == third.max()


def _named_columns(source: Source, text: _Text, names: list[str], table: Vector) -> list[int]:
    roles = header.roles(names)
    if _names_indices(names):
        indices = [roles.index("row"), roles.index("column")]
        rest = [k for k in range(len(names)) if k not in indices]
        if len(rest) > 1:
            rest = [k for k in rest if not header.is_index_name(names[k])]
        has_counter = rest[:1] == [0] and not roles[0] and (np.diff(table[:, 0]) == 1).all()
        if has_counter and sum(roles[k] != "imaginary" for k in rest) > 1:
            rest = rest[1:]
        order = indices + sorted(rest, key=lambda k: roles[k] == "imaginary")
    else:  # names that say nothing, such as V1, V2, V3, leave the usual order
        has_index = len(names) > 3 and header.is_index_name(names[0]) and "imaginary" not in roles[3:4]
        order = list(range(int(has_index), len(names)))
        if names[order[0]].lower() == "v":
            roles[order[0]] = "value"
    expected = ("row", "column", "value", "imaginary")
    found = [roles[k] for k in order]
    fits = all(role in ("", wanted) for role, wanted in zip(found, expected, strict=False))
    if not fits or not (len(found) == 3 or found[3:] == ["imaginary"]):
        raise source.error(
            "the columns must be i, j, value, and perhaps imaginary, in any order: name them so, and take "
            "out any others",
            line=text.header_number,
        )
    return order


def _as_size(words: list[str]) -> list[int] | None:
    """The two or three whole numbers of a line that could give the size. All are written in the same way."""
    values = [decimal(word) for word in words]
    sizes = [
        int(value) for value in values if value is not None and value.is_integer() and 0 <= value < 2**53
    ]
    is_uniform = len({word.isdigit() for word in words}) == 1
    return sizes if len(sizes) == len(words) and len(words) in (2, 3) and is_uniform else None


def _first_line_is_no_entry(source: Source, text: _Text, table: Vector) -> bool:
    """Whether a first line of three whole numbers is the size or a header. Raises `InputError` if unclear."""
    words = text.lines[0].split()
    size = _as_size(words)
    if size is None or len(table) < 2:
        return False
    height, width, count = size
    i, j = table[1:, :2].real.T

    def has(row: int, column: int) -> bool:
        return bool(((i == row) & (j == column)).any())

    if header.has_default_names(words) and not text.names:
        if not text.lines[1].split()[0].isdigit():
            return True
        if has(0, 1) or not has(1, 0):
            message = "this is ambiguous: an entry, or the names that pandas gives to columns"
            raise source.error(f"{message}; write the header 'row,column,value'", line=text.numbers[0])
    if i.max() > height or j.max() > width:
        return False
    if count == len(i) and (has(height, width) or (has(height - 1, width - 1) and has(0, 0))):
        return True
    # Three reasons to take it for the entry in the last corner. spconvert takes a zero there for the size.
    is_backwards = (np.diff(i) <= 0).all() or (np.diff(j) <= 0).all()
    is_named = "value" in header.roles(text.names)
    is_too_few = count < min(height, width) and (count > 0 or min(i.min(), j.min()) > 0)
    if not has(height, width) and count != len(i) and (is_backwards or is_named or is_too_few):
        return False
    raise source.error(
        f"{text.lines[0]!r} is ambiguous: an entry, or the size, with {len(i)} lines after it. If it is an "
        f"entry, move it down; if not, {_AS_MATRIX_MARKET}",
        line=text.numbers[0],
    )


def _declared_shape(source: Source, text: _Text, reached: tuple[int, int], entries: int) -> tuple[int, int]:
    """The shape from a first line of `rows columns`, `rows columns entries` or `rows entries`."""
    size = _as_size(text.lines[0].split())
    assert size is not None
    height, width, *count = size
    if count and count != [entries]:
        raise source.error(
            f"this promises {count[0]} entries, and the file has {entries}", line=text.numbers[0]
        )
    side, other = sorted((height, width))
    if not count and side < other and max(reached) <= side and other >= entries:
        if other == entries and reached == (side, side):
            return reached
        raise source.error(
            f"{text.lines[0]!r} is ambiguous: the shape, or the size and number of entries of a square "
            f"matrix that has only {entries} here; {_AS_MATRIX_MARKET}",
            line=text.numbers[0],
        )
    if reached[0] > height or reached[1] > width:
        raise source.error(
            f"the first line says {height}×{width}, and the indices reach {reached[0]}×{reached[1]}. If it "
            "is an entry, it lacks a value",
            line=text.numbers[0],
        )
    return height, width


def _require_one_whole_matrix(source: Source, line_numbers: list[int], matrix: sp.coo_array) -> None:
    i, j, values = matrix.row, matrix.col, matrix.data
    has_lower = (values[i > j] != 0).any()
    has_upper = (values[i < j] != 0).any()
    if matrix.shape[0] == matrix.shape[1] and has_lower != has_upper:
        raise source.error(
            "this is ambiguous: a triangular matrix, or half of a symmetric one; list both triangles, "
            f"or {_AS_MATRIX_MARKET}"
        )
    # Comments and blank lines divide the file into parts. Two that each have the whole diagonal are suspect.
    side = min(matrix.shape)
    breaks = np.flatnonzero(np.diff(line_numbers) > 1) + 1
    starts = []
    for start, stop in pairwise([0, *breaks.tolist(), len(i)]):
        rows = i[start:stop]
        if stop - start >= side > 1 and len(np.unique(rows[rows == j[start:stop]])) == side:
            starts.append(line_numbers[start])
    if len(starts) > 1:
        raise source.error(
            "this is ambiguous: a second matrix, or more terms of the first. Save each matrix in its own "
            "file, or take out the lines between the terms",
            line=starts[1],
        )
