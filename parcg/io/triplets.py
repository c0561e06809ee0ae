"""A matrix as text lines of i, j and a value, as for MATLAB's spconvert. Rank 0 reads the whole file."""

import re

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.io.numbers import decimal, not_a_number
from parcg.io.source import Source
from parcg.parallel.memory import require_local_memory

_SEPARATORS = str.maketrans(',;"', "   ")
_BRACKETED_INDICES = re.compile(r"^\(([\d, ]+)\)")  # as MATLAB and SciPy print it
_WITH_DECIMAL_COMMA = re.compile(r".*\d[ \t;]+[+-]?\d+,\d|\d+,\d+,[+-]?\d+,\d+$")
_HEADER_IN_WRONG_ORDER = re.compile(r"(?:j|col\w*|v|val\w*|data)\b.*|\S+ +\S+ +\S+ +(?!im)\w+", re.I)
_STARTS_LIKE_A_NUMBER = re.compile(r"[+-]?\.?\d")
_MAX_HEADER_LINES = 10
_AS_MATRIX_MARKET = "save it as Matrix Market, whose header says so"


def load(source: Source) -> sp.coo_array:
    line_numbers, lines = _lines(source)
    size = _size_line(source, line_numbers, lines)
    if size:
        line_numbers = line_numbers[1:]
        lines = lines[1:]
    table = _table(source, line_numbers, lines)
    indices = table[:, :2]
    is_valid = ((indices >= 0) & (indices < 2**53) & (indices == np.rint(indices))).all(axis=1)
    if not is_valid.all():
        k = int(np.argmin(is_valid))
        raise source.error(
            f"{indices[k, 0]:g} and {indices[k, 1]:g} are not a row and a column", line=line_numbers[k]
        )
    if not size and len(table) == table.shape[1]:
        raise source.error(f"this is ambiguous: a dense matrix, or lines of i, j, value; {_AS_MATRIX_MARKET}")
    first = int(indices.min())
    if first > 1:
        raise source.error(f"the least index is {first}, so it is ambiguous whether they count from 0 or 1")
    i, j = (indices - first).astype(np.int64).T
    values = table[:, 2] if table.shape[1] == 3 else table[:, 2] + 1j * table[:, 3]
    shape = (int(i.max()) + 1, int(j.max()) + 1)
    if size and (shape[0] > size[0] or shape[1] > size[1]):
        raise source.error(
            f"the first line says {size[0]}×{size[1]}, and the indices reach {shape[0]}×{shape[1]}"
        )
    shape = size or shape
    has_lower = (values[i > j] != 0).any()
    has_upper = (values[i < j] != 0).any()
    if shape[0] == shape[1] and has_lower != has_upper:
        raise source.error(
            "this is ambiguous: a triangular matrix, or half of a symmetric one; list both triangles, "
            f"or {_AS_MATRIX_MARKET}"
        )
    require_local_memory(16 * max(shape), f"{source.path}: a matrix of shape {shape}")
    return sp.coo_array((values, (i, j)), shape)


def _lines(source: Source) -> tuple[list[int], list[str]]:
    """The line numbers and the text of the lines that hold data."""
    line_numbers: list[int] = []
    lines: list[str] = []
    header_lines = 0
    header_number, header = 0, ""  # the last line of text above the data
    for number, given in source.text_lines():
        line = _BRACKETED_INDICES.sub(r"\1 ", given).translate(_SEPARATORS).strip()
        if not line or line[0] in "#%":
            continue
        if not lines and not _STARTS_LIKE_A_NUMBER.match(line):
            header_lines += 1
            if header_lines <= _MAX_HEADER_LINES:
                header_number = number
                header = line
                continue
        if "," in given and _WITH_DECIMAL_COMMA.match(given):
            raise source.error("write a decimal point, not a comma, in each value", line=number)
        line_numbers.append(number)
        lines.append(line)
    if not lines or header_lines > _MAX_HEADER_LINES or len(lines[-1].split()) not in (3, 4):
        raise source.error(
            "this text is not a matrix: it has neither the %%MatrixMarket line, nor a Harwell-Boeing header, "
            "nor lines of i, j, value"
        )
    if len(header.split()) == len(lines[-1].split()) and _HEADER_IN_WRONG_ORDER.fullmatch(header):
        raise source.error(
            "the columns must be i, j, value, and perhaps imaginary, in that order", line=header_number
        )
    return line_numbers, lines


def _size_line(source: Source, line_numbers: list[int], lines: list[str]) -> tuple[int, int] | None:
    """The shape, if the first line gives it, alone or with the number of entries."""
    words = lines[0].split()
    if (
        len(lines) < 2
        or len(words) not in (2, 3)
        or not all(w.isascii() and w.isdigit() and len(w) < 19 for w in words)
    ):
        return None
    height, width, *count = map(int, words)
    if count and len(lines[1].split()) == 3:
        # Three whole numbers may also be an entry, so see whether the other lines fit them as a size.
        later = [[decimal(word) or 0 for word in line.split()[:2]] for line in lines[1:]]
        if not all(len(place) == 2 and place[0] <= height and place[1] <= width for place in later):
            return None
        has_last_corner = [height, width] in later or ([height - 1, width - 1] in later and [0, 0] in later)
        if count == [len(later)] and has_last_corner:
            return height, width
        if count == [len(later)] or [height, width] in later:
            message = f"{lines[0]!r} is ambiguous: an entry, or the size, with {len(later)} lines after it"
            raise source.error(f"{message}; {_AS_MATRIX_MARKET}", line=line_numbers[0])
        return None
    return height, width


def _table(source: Source, line_numbers: list[int], lines: list[str]) -> Vector:
    try:
        table = np.loadtxt(lines, ndmin=2, comments=None)
        if np.isfinite(table).all():
            return table
    except ValueError:
        pass
    # The slow path, which accepts Fortran's exponents, and can name the line that is wrong.
    table = np.empty((len(lines), len(lines[-1].split())))
    for row, number, line in zip(table, line_numbers, lines, strict=True):
        words = line.split()
        if len(words) != len(row):
            raise source.error(f"{len(words)} numbers, where the last line has {len(row)}", line=number)
        for k, word in enumerate(words):
            value = decimal(word)
            if value is None:
                raise source.error(not_a_number(word), line=number)
            row[k] = value
    return table
