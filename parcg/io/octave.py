"""Octave's text format, the default of its `save`. Each variable starts with comments of `key: value`."""

import math
import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.io import workspace
from parcg.io.source import Lines, Source
from parcg.io.table import Table
from parcg.io.whole import require_memory_for

_START = re.compile(r"^[#%] name: .*\n[#%] type: ", re.M)
_KEY = re.compile(r"[#%] (name|type|nnz|rows|columns|ndims|length): (.*)")
_COMPLEX = re.compile(r"\(([^\s,]+),([^\s,]+)\)")


@dataclass
class _Section:
    """A variable, or a member of one. The sections of a struct's or a cell's members follow its own."""

    number: int
    keys: dict[str, str] = field(default_factory=dict)
    lines: Lines = field(default_factory=list)


def recognises(source: Source) -> bool:
    return _START.search(source.opening) is not None


def variables(source: Source) -> dict[str, Any]:
    """The file's matrices and vectors, by name. Those in a struct or a cell are s.f and c{1}."""
    found: dict[str, Any] = {}
    # Each container that has members to come: its name, its type, and their numbers. An object's has no name.
    containers: list[tuple[str | None, str, range]] = []
    for section in _sections(source):
        name: str | None = section.keys["name"]
        if containers:
            outer, kind, members = containers.pop()
            names = {"struct": f"{outer}.{name}", "cell": f"{outer}{{{members[0]}}}", "lazy_index": outer}
            name = outer and names.get(kind)
            if members[1:]:
                containers.append((outer, kind, members[1:]))
        kind = section.keys["type"].split()[-1]
        if count := _member_count(source, section, kind):
            containers.append((name, kind, range(1, count + 1)))
        elif name and (array := _array(source, section)) is not None:
            workspace.add(found, name, array)
    return found


def _sections(source: Source) -> list[_Section]:
    sections = [_Section(0)]  # for the comment at the top
    for (number, line), (_, following) in pairwise([*source.text_lines(), (0, "")]):
        key = _KEY.fullmatch(line)
        if key and key[1] == "name" and following.startswith(("# type: ", "% type: ")):
            sections.append(_Section(number))
        if key:
            sections[-1].keys.setdefault(key[1], key[2])  # a later one is the text of a string
        elif line and line[0] not in "#%":
            sections[-1].lines.append((number, _COMPLEX.sub(r"\1+\2j", line) if "(" in line else line))
    return sections[1:]


def _member_count(source: Source, section: _Section, kind: str) -> int:
    """A function handle's members are the variables that it captured, or a cell of its parents' names."""
    if kind in ("struct", "class") or (kind == "handle" and "length" in section.keys):
        return _sizes(source, section, [section.keys.get("length", "")])[0]
    if kind == "cell" or (kind == "handle" and "rows" in section.keys):
        return math.prod(_shape(source, section))
    return int(kind == "lazy_index")


def _shape(source: Source, section: _Section) -> list[int]:
    if "ndims" in section.keys and section.lines:
        return _sizes(source, section, section.lines[0][1].split())
    return _sizes(source, section, [section.keys.get("rows", ""), section.keys.get("columns", "")])


def _sizes(source: Source, section: _Section, words: list[str]) -> list[int]:
    if not all(re.fullmatch(r"[0-9]{1,18}", word) for word in words):
        raise source.error(f"the size of {section.keys['name']} is missing or damaged", line=section.number)
    return list(map(int, words))


def _array(source: Source, section: _Section) -> Any:
    """The section's value, or None if it is not a two-dimensional array of numbers."""
    keys = section.keys
    kind = keys["type"].split()
    if kind[-1].endswith("range") and section.lines:
        return _range(source, section.lines)
    if kind[-1] != "matrix" or "permutation" in kind or len(shape := _shape(source, section)) != 2:
        return None
    height, width = shape
    by_columns = "ndims" in keys  # the shape is then a line of its own
    table = Table.parse(source, section.lines[by_columns:])
    if "sparse" in kind:
        found, promised = len(table), _sizes(source, section, [keys.get("nnz", "0")])[0]
    else:
        found, promised = table.values.size, min(height, width) if "diagonal" in kind else height * width
    if found != promised:
        message = f"{keys['name']} should have {promised} entries, and has {found}"
        raise source.error(message, line=section.number)
    if "sparse" in kind:
        return table.to_matrix((height, width), first=1)
    if "diagonal" in kind:
        require_memory_for(source, (height, width))
        return sp.coo_array((table.values.ravel(), (np.arange(found), np.arange(found))), (height, width))
    return table.values.reshape((height, width), order="F" if by_columns else "C")


def _range(source: Source, lines: Lines) -> Any:
    """A row such as 1:n, which is saved as its base, limit and increment."""
    table = Table.parse(source, lines).values
    if table.shape != (1, 3) or table.dtype.kind != "f" or not table[0, 2]:
        raise source.error("a base, a limit and an increment are expected here", lines[0][0])
    base, limit, increment = table[0].tolist()
    count = int(np.clip((limit - base) / increment * (1 + 1e-15) + 1, 0, 2**62))
    require_memory_for(source, (1, count))
    return base + increment * np.arange(count)[None, :]
