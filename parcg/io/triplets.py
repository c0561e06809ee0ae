"""A matrix as lines of i, j and a value, as MATLAB's spconvert takes it. Rank 0 reads all."""

import re

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.io.numbers import decimal, not_a_number
from parcg.io.source import Source
from parcg.parallel.memory import require_local_memory

_SEPARATORS = str.maketrans(',;"', "   ")
_PLACE_IN_BRACKETS = re.compile(r"^\(([\d, ]+)\)")  # as MATLAB and SciPy print it
_WITH_DECIMAL_COMMA = re.compile(r".*\d[ \t;]+[+-]?\d+,\d|\d+,\d+,[+-]?\d+,\d+$")
_OUT_OF_ORDER = re.compile(r"(?:j|col\w*|v|val\w*|data)\b.*|\S+ +\S+ +\S+ +(?!im)\w+", re.I)
_STARTS_LIKE_A_NUMBER = re.compile(r"[+-]?\.?\d")
_MOST_TITLES = 10
_AS_MATRIX_MARKET = "save it as Matrix Market, whose header says so"


def load(source: Source) -> sp.coo_array:
    numbers, lines = _lines(source)
    size = _size_line(source, numbers, lines)
    table = _table(source, numbers[bool(size) :], lines[bool(size) :])
    numbers, places = numbers[bool(size) :], table[:, :2]
    if (odd := ~((places >= 0) & (places < 2**53) & (places == np.rint(places))).all(axis=1)).any():
        k = int(np.argmax(odd))
        raise source.error(
            f"{places[k, 0]:g} and {places[k, 1]:g} are not a row and a column", line=numbers[k]
        )
    if not size and len(table) == table.shape[1]:
        raise source.error(f"this is ambiguous: a dense matrix, or lines of i, j, value; {_AS_MATRIX_MARKET}")
    if (first := int(places.min())) > 1:
        raise source.error(f"the least index is {first}, so it is ambiguous whether they count from 0 or 1")
    i, j = (places - first).astype(np.int64).T
    values = table[:, 2] if table.shape[1] == 3 else table[:, 2] + 1j * table[:, 3]
    shape = (int(i.max()) + 1, int(j.max()) + 1)
    if size and (shape[0] > size[0] or shape[1] > size[1]):
        raise source.error(
            f"the first line says {size[0]}×{size[1]}, and the indices reach {shape[0]}×{shape[1]}"
        )
    shape, sides = size or shape, np.sign(i - j)[values != 0]
    if shape[0] == shape[1] and (sides > 0).any() != (sides < 0).any():
        raise source.error(
            "this is ambiguous: a triangular matrix, or half of a symmetric one; list both triangles, "
            f"or {_AS_MATRIX_MARKET}"
        )
    require_local_memory(16 * max(shape), f"{source.path}: a matrix of shape {shape}")
    return sp.coo_array((values, (i, j)), shape)


def _lines(source: Source) -> tuple[list[int], list[str]]:
    """Those with data, and their numbers."""
    numbers: list[int] = []
    lines, titles, header = [], 0, (0, "")
    for number, given in source.text_lines():
        if (
            not (line := _PLACE_IN_BRACKETS.sub(r"\1 ", given).translate(_SEPARATORS).strip())
            or line[0] in "#%"
        ):
            continue
        if not numbers and not _STARTS_LIKE_A_NUMBER.match(line) and (titles := titles + 1) <= _MOST_TITLES:
            header = number, line
            continue
        if "," in given and _WITH_DECIMAL_COMMA.match(given):
            raise source.error("write a decimal point, not a comma, in each value", line=number)
        numbers.append(number)
        lines.append(line)
    if not lines or titles > _MOST_TITLES or len(lines[-1].split()) not in (3, 4):
        raise source.error(
            "this text is not a matrix: it has neither the %%MatrixMarket line, nor a Harwell-Boeing header, "
            "nor lines of i, j, value"
        )
    if len(header[1].split()) == len(lines[-1].split()) and _OUT_OF_ORDER.fullmatch(header[1]):
        raise source.error(
            "the columns must be i, j, value, and perhaps imaginary, in that order", line=header[0]
        )
    return numbers, lines


def _size_line(source: Source, numbers: list[int], lines: list[str]) -> tuple[int, int] | None:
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
        later = [[decimal(word) or 0 for word in line.split()[:2]] for line in lines[1:]]
        if not all(len(place) == 2 and place[0] <= height and place[1] <= width for place in later):
            return None
        is_listed = [height, width] in later or [height - 1, width - 1] in later and [0, 0] in later
        if count == [len(later)] and is_listed:
            return height, width
        if count == [len(later)] or [height, width] in later:
            message = f"{lines[0]!r} is ambiguous: an entry, or the size, with {len(later)} lines after it"
            raise source.error(f"{message}; {_AS_MATRIX_MARKET}", line=numbers[0])
        return None
    return height, width


def _table(source: Source, numbers: list[int], lines: list[str]) -> Vector:
    try:
        table = np.loadtxt(lines, ndmin=2, comments=None)
        if np.isfinite(table).all():
            return table
    except ValueError:
        pass
    # Slowly, to take Fortran's exponents, or to name the line at fault.
    table = np.empty((len(lines), len(lines[-1].split())))
    for row, number, line in zip(table, numbers, lines, strict=True):
        if len(words := line.split()) != len(row):
            raise source.error(f"{len(words)} numbers, where the last line has {len(row)}", line=number)
        for k, word in enumerate(words):
            if (value := decimal(word)) is None:
                raise source.error(not_a_number(word), line=number)
            row[k] = value
    return table
