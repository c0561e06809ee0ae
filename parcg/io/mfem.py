"""A matrix as MFEM's SparseMatrix::Print and PrintMatlab write it. Its vectors are read by `column`."""

import re

import scipy.sparse as sp

from parcg.io.entries import from_rows_of_pairs, from_table, table_of
from parcg.io.source import Source

_ROW = re.compile(r"\[row (\d{1,18})\]")
_MATLAB_HEADER = re.compile(r"\s*% size (\d{1,18}) (\d{1,18})\s+% Non Zeros (\d{1,18})\s")


def recognises(source: Source) -> bool:
    return source.opening.lstrip().startswith("[row 0]") or _MATLAB_HEADER.match(source.opening) is not None


def matrix(source: Source) -> sp.coo_array:
    lines = [(number, line) for number, line in source.text_lines() if line and line[0] != "%"]
    header = _MATLAB_HEADER.match(source.opening)
    if not header:
        return from_rows_of_pairs(source, lines, _ROW)
    height, width, count = map(int, header.groups())
    line_numbers, table = table_of(source, lines)
    # Recent versions add a zero in the last corner, so that MATLAB finds the shape.
    has_corner = len(table) == count + 1 and table[-1].tolist() == [height, width, 0]
    if len(table) != count and not has_corner:
        raise source.error(f"the header promises {count} entries, and the file has {len(table)}")
    return from_table(source, line_numbers, table, (height, width), first=1)
