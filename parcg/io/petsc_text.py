"""What PETSc's MatView and VecView print to an ASCII viewer, in the default, dense and MATLAB formats."""

import re
from dataclasses import dataclass, field
from typing import Any

import scipy.sparse as sp

from parcg.io import workspace
from parcg.io.source import Lines, Source
from parcg.io.table import Table, from_rows_of_pairs

_SIGNATURE = re.compile(r"^[% ]*(?:Mat|Vec|Matrix|Vector) Object:|^ *zzz = \[", re.M)
_OBJECT = re.compile(r"[% ]*(Mat|Vec)(?:rix|tor)? Object: *(.*?) *(?:\d+ MPI process(?:es)?)?")
_TYPE = re.compile(r"[% ]*type[:=] ?(\w+).*")
_SIZE = re.compile(r"% Size = (\d{1,18}) (\d{1,18})")
_OPENING = re.compile(r"(\S+) = \[")
_CONVERSION = re.compile(r"(\S+) = spconvert\(zzz\);")
_IGNORED = re.compile(r"%.*|Process \[\d+\]|\S+ = zeros\(.*\);")
_ROW = re.compile(r"row (\d{1,18}):")
_INDEX = re.compile(r"^\d+: ")
_IMAGINARY = re.compile(r"(?<=[\d.]) *([+-]) *(-?[\d.]+(?:e[+-]\d+)?) ?i")


@dataclass
class _Object:
    kind: str
    name: str = ""
    type: str = ""
    shape: tuple[int, int] | None = None
    opening: int | None = None
    """In the MATLAB format, the line of the opening bracket."""
    is_closed: bool = False
    is_triplets: bool = False
    lines: Lines = field(default_factory=list)


def recognises(source: Source) -> bool:
    return _SIGNATURE.search(source.opening) is not None


def variables(source: Source) -> dict[str, Any]:
    """The file's objects by name. One that has none is called Mat or Vec."""
    found: dict[str, Any] = {}
    for each in _objects(source):
        if each.lines or each.opening:
            workspace.add(found, each.name or each.kind, _array(source, each))
    return found


def _objects(source: Source) -> list[_Object]:
    objects = [_Object("")]  # for any output of the program above the first object
    for number, line in source.text_lines():
        current = objects[-1]
        if not line:
            continue
        if line[0] in "0123456789+-.(" or line.startswith("row ") or not _read_label(objects, number, line):
            if current.is_closed:
                raise source.error(f"{line[:60]!r} belongs to no Mat or Vec: take it out", line=number)
            if current.kind:
                current.lines.append((number, _IMAGINARY.sub(r"\1\2j", line) if "i" in line else line))
    return objects


def _read_label(objects: list[_Object], number: int, line: str) -> bool:
    """Apply a line that describes the last object, or starts another. Returns False if it does neither."""
    start, kind, size, opening, conversion = (
        pattern.fullmatch(line) for pattern in (_OBJECT, _TYPE, _SIZE, _OPENING, _CONVERSION)
    )
    if start:
        objects.append(_Object(start[1], start[2]))
    elif (size or opening) and (objects[-1].is_closed or not objects[-1].kind):
        objects.append(_Object("Mat"))
    current = objects[-1]
    if kind:
        current.type = kind[1]
    elif size:
        current.shape = int(size[1]), int(size[2])
    elif opening:
        current.opening = number
        current.is_triplets = opening[1] == "zzz"
        current.name = current.name if current.is_triplets else opening[1]
    elif conversion:
        current.name = conversion[1]
    elif line == "];":
        current.is_closed = True
    else:
        return bool(start or _IGNORED.fullmatch(line))
    return True


def _array(source: Source, each: _Object) -> Any:
    if each.opening and not each.is_closed:
        raise source.error("this bracket is never closed: the file is cut short", line=each.opening)
    if each.is_triplets:
        if each.shape is None:
            raise source.error("the line '% Size = rows columns' is missing above this", line=each.opening)
        matrix = Table.parse(source, each.lines).to_matrix(each.shape, first=1)
    elif each.lines and _ROW.match(each.lines[0][1]):
        matrix = from_rows_of_pairs(source, each.lines, _ROW)
    else:
        lines = [(number, _INDEX.sub("", line) if ":" in line else line) for number, line in each.lines]
        return Table.parse(source, lines).values
    if "sbaij" not in each.type:
        return matrix
    # SBAIJ stores the upper triangle, and may print no more than that.
    if matrix.dtype.kind == "c" or matrix.shape[0] != matrix.shape[1]:
        raise source.error("this SBAIJ matrix cannot be completed from its upper triangle: view it as AIJ")
    return sp.triu(matrix) + sp.triu(matrix, 1).T
