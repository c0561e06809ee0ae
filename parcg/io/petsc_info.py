"""The .info file in which PETSc keeps options beside a binary file. Nothing here is collective."""

import os
import re
from contextlib import suppress
from pathlib import Path

from parcg.errors import file_errors
from parcg.io.source import Source
from parcg.io.unpacking import decode

_SCALAR = re.compile(r"# parcg: the scalars are \w+")  # PETSc reads this as a comment
_BLOCK_SIZE = re.compile(r"-matload_block_size[ \t]+(\d{1,18})\b\S*", re.IGNORECASE)
_COMMENT = re.compile(r"#.*|^\s*[%!].*")
_MAX_BYTES = 2**20


def _lines(source: Source) -> list[str]:
    """The lines of the .info file, if there is one. That of a compressed A.gz may be called A.info."""
    for name in [source.path] if source.plain else [source.path, os.path.splitext(source.path)[0]]:
        if os.path.isfile(f"{name}.info"):
            with suppress(OSError), open(f"{name}.info", "rb") as info:
                return decode(info.read(_MAX_BYTES)).splitlines()
    return []


def scalar(source: Source, size: int) -> str | None:
    """The type of this size, if parcg has recorded that it wrote it."""
    name = {8: "float64", 16: "complex128"}.get(size)
    return name if any(_comment(name) in line for line in _lines(source)) else None


def _comment(scalar: str | None) -> str:
    return f"# parcg: the scalars are {scalar}"


def block_size(source: Source, height: int) -> int:
    """The row block size, or 1.

    As in PETSc, the last one listed counts. If it does not divide `height`, it belongs to another matrix.
    """
    sizes = [int(size) for line in _lines(source) for size in _BLOCK_SIZE.findall(_COMMENT.sub("", line))]
    return sizes[-1] if sizes and sizes[-1] and height % sizes[-1] == 0 else 1


def record(path: str, blocks: tuple[int, int], scalar: str | None) -> None:
    """Update the block sizes and the scalar type in the .info file of `path`, and keep its other options."""
    info = Path(f"{path}.info")
    with file_errors(info):
        old = decode(info.read_bytes()).splitlines() if info.is_file() else []
        kept = (_SCALAR.sub("", _BLOCK_SIZE.sub("", line)) for line in old)
        new = [line for line in kept if line.strip()]
        if scalar:
            new.append(_comment(scalar))
        if blocks != (1, 1):
            new.append("-matload_block_size " + ",".join(map(str, dict.fromkeys(blocks))))
        if new != old:
            info.write_text("".join(line + "\n" for line in new), "utf-8")
