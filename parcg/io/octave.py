"""Octave's text format, the default of its `save`. Each variable starts with comments of `key: value`."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.io import workspace
from parcg.io.entries import from_table, table_of
from parcg.io.source import Source
from parcg.io.whole import require_room

_START = re.compile(rb"^[#%] name: .*\n[#%] type: ", re.M)
_KEY = re.compile(r"[#%] (name|type|nnz|rows|columns|ndims): (.*)")
_COMPLEX = re.compile(r"\(([^\s,]+),([^\s,]+)\)")


def recognises(head: bytes) -> bool:
    return _START.search(head) is not None


def variables(source: Source) -> dict[str, Any]:
    """The file's matrices and vectors, by name."""
    sections: list[tuple[int, dict[str, str], list[tuple[int, str]]]] = []
    for number, line in source.text_lines():
        key = _KEY.fullmatch(line)
        if key and key[1] == "name":
            sections.append((number, {}, []))
        if key and sections:
            sections[-1][1][key[1]] = key[2]
        elif sections and line and line[0] not in "#%":
            sections[-1][2].append((number, _COMPLEX.sub(r"\1+\2j", line) if "(" in line else line))
    found: dict[str, Any] = {}
    for number, keys, lines in sections:
        array = _array(source, number, keys, lines)
        if array is not None:
            workspace.add(found, keys["name"], array)
    return found


def _array(source: Source, number: int, keys: dict[str, str], lines: list[tuple[int, str]]) -> Any:
    """The variable that starts at line `number`, or None if it is not a two-dimensional array of numbers."""
    kind = keys.get("type", "").split()
    if kind and kind[-1].endswith("range") and lines:
        return _range(source, lines)
    if kind[-1:] != ["matrix"] or "permutation" in kind or keys.get("ndims", "2") != "2":
        return None
    if "ndims" in keys and lines:  # the shape is a line of its own, and the values follow column by column
        keys = keys | dict(zip(("rows", "columns"), lines[0][1].split(), strict=False))
        lines = lines[1:]
    sizes = [keys.get("rows", ""), keys.get("columns", ""), keys.get("nnz", "0")]
    if not all(re.fullmatch(r"[0-9]{1,18}", size) for size in sizes):
        raise source.error(f"the size of {keys['name']} is missing or damaged", line=number)
    height, width, count = map(int, sizes)
    line_numbers, table = table_of(source, lines)
    if "sparse" in kind:
        found, promised = len(table), count
    else:
        found, promised = table.size, min(height, width) if "diagonal" in kind else height * width
    if found != promised:
        raise source.error(f"{keys['name']} should have {promised} entries, and has {found}", line=number)
    if "sparse" in kind:
        return from_table(source, line_numbers, table, (height, width), first=1)
    if "diagonal" in kind:
        require_room(source, (height, width))
        return sp.coo_array((table.ravel(), (np.arange(found), np.arange(found))), (height, width))
    return table.reshape((height, width), order="F" if "ndims" in keys else "C")


def _range(source: Source, lines: list[tuple[int, str]]) -> Any:
    """A row such as 1:n, which is saved as its base, limit and increment."""
    line_numbers, table = table_of(source, lines)
    if table.shape != (1, 3) or table.dtype.kind != "f" or not table[0, 2]:
        raise source.error("a base, a limit and an increment are expected here", line=line_numbers[0])
    base, limit, increment = table[0].tolist()
    count = int(np.clip((limit - base) / increment * (1 + 1e-15) + 1, 0, 2**62))
    require_room(source, (1, count))
    return base + increment * np.arange(count)[None, :]
