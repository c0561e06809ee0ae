"""A matrix as text lines of i, j and a value, as for MATLAB's spconvert, or as a table with a header."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.io import header
from parcg.io.numbers import decimal
from parcg.io.source import Lines, Source
from parcg.io.table import Table, are_indices

_BRACKETED_INDICES = re.compile(r"^\(([\d, ]+)\)")  # as MATLAB and SciPy print it
_WITH_DECIMAL_COMMA = re.compile(r".*\d[ \t;]+[+-]?\d+,\d|.*[\t;][+-]?\d{1,3}(?:[.\s]\d{3})+,\d+$")
_CELL_WITH_DECIMAL_COMMA = re.compile(r"[+-]?\d+(?:[.\s]\d{3})*,\d+(?:[eE][+-]?\d+)?")
_BLANK_OR_SEMICOLON = re.compile(r"[ \t;]")
_FOUR_INTEGERS = re.compile(r"\d+,\d+,[+-]?\d+,\d+$")
_MISSING = r"#N/A|#[A-Z]+/?0?[!?]|(?i:nan|n/?a|null|none)\b"
_STARTS_LIKE_A_NUMBER = re.compile(rf"[+-]?\.?\d|(?:{_MISSING})\s+[+-]?\.?\d")
_AS_MATRIX_MARKET = "save it as Matrix Market, whose header says so"


class _Header(NamedTuple):
    number: int
    names: list[str]
    is_comment: bool = False


def load(source: Source) -> sp.coo_array:
    above, written = _split(source)
    top = [(number, _with_blanks(line)) for number, line in written[:2]]
    number, first_line = top[0]
    first_words = first_line.split()
    size = _as_size(first_words)
    is_short = len(first_words) < len(_with_blanks(written[-1][1]).split())
    # Under a header that names the indices, a short first line is an entry that lacks its value.
    skips_first = is_short and size is not None and (above.is_comment or not _names_indices(above.names))
    table = Table.parse(source, written[skips_first:], _with_blanks)
    order = _columns(source, above, written, table.values)
    if order != list(range(table.width)):
        table.values = table.values[:, order]
    elif not skips_first and size and _first_line_is_size_or_header(table, top, size, above.names):
        skips_first = True
        table = Table(source, table.line_numbers[1:], table.values[1:])
    indices = table.indices()
    if not skips_first and not _names_indices(above.names) and len(table) == table.width:
        raise source.error(f"this is ambiguous: a dense matrix, or lines of i, j, value; {_AS_MATRIX_MARKET}")
    first = int(indices.min())
    if first > 1:
        raise source.error(f"the least index is {first}, so it is ambiguous whether they count from 0 or 1")
    shape = (int(indices[:, 0].max()) + 1 - first, int(indices[:, 1].max()) + 1 - first)
    if skips_first and size and not header.has_default_names(first_words):
        shape = _declared_shape(source, top[0], size, shape, len(table))
        has_empty_cell = len(first_words) < len(re.split("[,;]", written[0][1]))
        if is_short and has_empty_cell and not (indices + 1 - first == shape).all(axis=1).any():
            raise source.error(
                f"{written[0][1]!r} is ambiguous: an entry with an empty cell, or the size. Fill the cell, "
                "or take out its separator",
                number,
            )
    matrix = table.to_matrix(shape, first)
    _require_one_whole_matrix(source, table.line_numbers, matrix)
    return matrix


def _split(source: Source) -> tuple[_Header, Lines]:
    """The header, which may have no names, and the lines of data as they are written."""
    above = _Header(0, [])
    comment = above
    header_lines = 0
    data: Lines = []
    for number, written in _without_remarks(source.text_lines()):
        line = _with_blanks(written)
        if not line:
            continue
        if line[0] in "#%" and not _STARTS_LIKE_A_NUMBER.match(line):
            if not data:  # NumPy writes the header as a comment
                comment = _Header(number, header.split(written.lstrip("#% \t,;")), is_comment=True)
        elif not data and _is_header(written, line):
            above = _Header(number, header.split(written))
            header_lines += 1
            if header_lines > header.MAX_LINES:
                break
        elif "," in written and _BLANK_OR_SEMICOLON.search(written) and _WITH_DECIMAL_COMMA.match(written):
            raise source.error("write a decimal point, not a comma, in each value", number)
        else:
            data.append((number, written))
    if not _names_indices(above.names) and _is_header_in_comment(comment.names):
        above = comment
    widths = {len(_with_blanks(line).split()) for _, line in data[1:2] + data[-1:]}
    if not data or not (widths & {3, 4} or _names_indices(above.names)):
        raise source.error(
            "this text is not a matrix: it has neither the %%MatrixMarket line, nor a Harwell-Boeing header, "
            "nor lines of i, j, value"
        )
    return above, data


def _with_blanks(line: str) -> str:
    """The line, with blanks for its separators and quotes."""
    line = _BRACKETED_INDICES.sub(r"\1 ", line) if line.startswith("(") else line
    return line.replace(",", " ").replace(";", " ").replace('"', " ").strip()


def _is_header(written: str, line: str) -> bool:
    is_from_pandas = written[0] in ",;" and len(line.split()) > 2 and header.has_default_names(line.split())
    return is_from_pandas or not _STARTS_LIKE_A_NUMBER.match(line)


def _names_indices(names: list[str]) -> bool:
    roles = header.roles(names)
    return len(names) > 2 and roles.count("row") == 1 and roles.count("column") == 1


def _is_header_in_comment(names: list[str]) -> bool:
    """A comment may be prose, so it must start with the indices' names, or name the values too."""
    roles = header.roles(names)
    return _names_indices(names) and ({*roles[:2]} == {"row", "column"} or "value" in roles)


def _without_remarks(lines: Lines) -> Lines:
    """The lines without any further columns that a header names, and that hold no numbers."""
    starts = (
        k for k, (_, line) in enumerate(lines[: header.MAX_LINES]) if _names_indices(header.split(line))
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


def _columns(source: Source, above: _Header, written: Lines, table: Vector) -> list[int]:
    """The table's columns that hold the row, the column, the value, and any imaginary part."""
    width = table.shape[1]
    _require_one_number_per_cell(source, *written[-1], width)
    names = above.names if len(above.names) == width else [name for name in above.names if name]
    if len(names) != width and len(" ".join(names).split()) == width:
        names = " ".join(names).split()
    if len(names) == width - 1 and _names_indices(names) and _has_row_numbers(table):
        names = ["", *names]  # as R's write.table has it
    if len(names) == width:
        return _named_columns(source, above.number, names, table)
    for number, line in written:
        if _FOUR_INTEGERS.match(line):  # such as 1,1,2,5
            raise source.error(
                "write a decimal point, not a comma, in each value; or if there are four columns, name them "
                "in a header",
                number,
            )
    number = written[0][0]
    roles = [role for role in header.roles(names) if role in ("row", "column")]
    if width not in (3, 4) or roles == ["column", "row"]:
        raise source.error(
            f"there are {width} columns: name each in a header, such as 'row column value'", number
        )
    if width == 4 and _has_row_numbers(table):
        raise source.error(
            "this is ambiguous: a line number, i, j and a value, or i, j and a complex value. Add the header "
            "'index row column value', or 'row column real imaginary'",
            number,
        )
    return list(range(width))


def _require_one_number_per_cell(source: Source, number: int, line: str, width: int) -> None:
    """Refuse values such as "2,5" and 1 000.5, which would pass for a real and an imaginary part."""
    cells = [cell for cell in header.split(line) if cell]
    if not 2 < len(cells) < width:
        return
    for cell in cells:
        if header.GROUPED.fullmatch(cell) or _CELL_WITH_DECIMAL_COMMA.fullmatch(cell):
            message = f"{cell!r} is ambiguous: write a decimal point, and no grouping of thousands"
            raise source.error(message, number)


def _has_row_numbers(table: Vector) -> bool:
    """Whether the first column could number the lines, with the indices in the next two."""
    if table.shape[1] < 4 or not are_indices(table[:, :3]).all():
        return False
    first, second, third = table[:, :3].real.T
    if (first == second).all() and (first != third).any():  # a complex diagonal
        return False
    return len(np.unique(first)) == len(first) or first.max() > second.max() == third.max()


def _named_columns(source: Source, number: int, names: list[str], table: Vector) -> list[int]:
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
    else:  # generic names, such as V1, V2, V3, mean the usual order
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
            number,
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


def _first_line_is_size_or_header(table: Table, top: Lines, size: list[int], names: list[str]) -> bool:
    """Whether a first line of three whole numbers is the size or a header. Raises `InputError` if unclear."""
    if len(table) < 2:
        return False
    source = table.source
    number, line = top[0]
    height, width, count = size
    i, j = table.values[1:, :2].real.T

    def has(row: int, column: int) -> bool:
        return bool(((i == row) & (j == column)).any())

    if header.has_default_names(line.split()) and not names:
        if not top[1][1].split()[0].isdigit():
            return True
        if has(0, 1) or not has(1, 0):
            message = "this is ambiguous: an entry, or the names that pandas gives to columns"
            raise source.error(f"{message}; write the header 'row,column,value'", number)
    if i.max() > height or j.max() > width:
        return False
    if count == len(i) and (has(height, width) or (has(height - 1, width - 1) and has(0, 0))):
        return True
    # Three signs that it is the bottom right entry. spconvert gives the size by a zero entry there.
    is_backwards = (np.diff(i) <= 0).all() or (np.diff(j) <= 0).all()
    is_named = "value" in header.roles(names)
    is_too_few = count < min(height, width) and (count > 0 or min(i.min(), j.min()) > 0)
    if not has(height, width) and count != len(i) and (is_backwards or is_named or is_too_few):
        return False
    raise source.error(
        f"{line!r} is ambiguous: an entry, or the size, with {len(i)} lines after it. If it is an "
        f"entry, move it down; if not, {_AS_MATRIX_MARKET}",
        number,
    )


def _declared_shape(
    source: Source, first_line: tuple[int, str], size: list[int], extent: tuple[int, int], entries: int
) -> tuple[int, int]:
    """The shape from a first line of `rows columns`, `rows columns entries` or `rows entries`."""
    number, line = first_line
    height, width, *count = size
    if count and count != [entries]:
        raise source.error(f"this promises {count[0]} entries, and the file has {entries}", number)
    side, other = sorted((height, width))
    if not count and side < other and max(extent) <= side and other >= entries:
        if other == entries and extent == (side, side):
            return extent
        raise source.error(
            f"{line!r} is ambiguous: the shape, or the size and number of entries of a square "
            f"matrix that has only {entries} here; {_AS_MATRIX_MARKET}",
            number,
        )
    if extent[0] > height or extent[1] > width:
        raise source.error(
            f"the first line says {height}×{width}, and the indices reach {extent[0]}×{extent[1]}. If it "
            "is an entry, it lacks a value",
            number,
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
    # Comments and blank lines divide the file into parts. Two whole diagonals suggest two matrices.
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
