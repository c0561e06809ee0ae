"""A matrix as MFEM's SparseMatrix::Print and PrintMatlab write it. Its vectors are read by `column`."""

import re

import scipy.sparse as sp

from parcg.io.source import Source
from parcg.io.table import Table, from_rows_of_pairs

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
    table = Table.parse(source, lines)
    # Recent versions add a zero in the last corner, so that MATLAB finds the shape.
    has_corner = len(table) == count + 1 and table.values[-1].tolist() == [height, width, 0]
    if len(table) != count and not has_corner:
        raise source.error(f"the header promises {count} entries, and the file has {len(table)}")
    return table.to_matrix((height, width), first=1)
