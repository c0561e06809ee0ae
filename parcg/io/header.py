"""What the names in a table's header mean."""

import csv
import re

MAX_LINES = 10
"""The most lines of titles and names that may stand above a table."""

GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[\s,]\d{3})+(?:[.,]\d+)?")
"""A number with a mark between its thousands."""

_NUMBER = r"(?:s|ind|idx|index|indices|id|no|num|number)?"
_ROW = re.compile(rf"(?:i|ii|ia|irn|i?row){_NUMBER}")
_COLUMN = re.compile(rf"(?:j|jj|ja|jcn|[ij]?col|column){_NUMBER}")
_VALUE = re.compile(r"val|vals|values?|data")
_IMAGINARY = re.compile(r"im(?!p).*|.*(?:imag|imaginary)|(?:v|val|value|x|a)im")
_INDEX = re.compile(r"|unnamed0|index|idx|id|rownr|rownames?|(?:row|node|point|vertex|dof)(?:id|no|index)?")


def split(line: str) -> list[str]:
    """The names in a header line, without their quotes. An unnamed last column is left out."""
    delimiter = next((mark for mark in ";\t," if mark in line), " ")
    try:
        names = [
            name.strip() for name in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:
        return []
    while names and not names[-1]:
        names.pop()
    return names


def has_default_names(cells: list[str]) -> bool:
    """Whether these are 0, 1, 2, …, as pandas names the columns of an array."""
    return bool(cells) and cells == [str(k) for k in range(len(cells))]


def is_index_name(name: str) -> bool:
    """Whether a column with this name may hold the rows' numbers. pandas and R leave it unnamed."""
    return _INDEX.fullmatch(re.sub(r"[\s_.:#-]", "", name.lower())) is not None


def roles(names: list[str]) -> list[str]:
    """For each name in a table of entries, "row", "column", "value", "imaginary", or "" if it is unknown."""
    plain = [re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.lower()) for name in names]
    if "r" in plain and "c" in plain:
        plain = [{"r": "row", "c": "column"}.get(name, name) for name in plain]
    patterns = {"row": _ROW, "column": _COLUMN, "value": _VALUE, "imaginary": _IMAGINARY}
    found = [next((role for role in patterns if patterns[role].fullmatch(name)), "") for name in plain]
    if found in (["row", "column", "row"], ["row", "column", "column"]) and len(plain[2]) == 1:
        found[2] = "value"  # of a matrix called I or J
    return found
