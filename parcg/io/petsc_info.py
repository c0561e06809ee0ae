"""The .info file in which PETSc keeps options beside a binary file. Nothing here is collective."""

import os
import re
from contextlib import suppress
from pathlib import Path

from parcg.errors import file_errors
from parcg.io.source import Source

_SCALAR = re.compile(rb"# parcg: the scalars are \w+")  # PETSc reads this as a comment
_BLOCK_SIZE = re.compile(rb"-matload_block_size[ \t]+(\d{1,18})\b\S*", re.IGNORECASE)
_COMMENT = re.compile(rb"#.*|^\s*[%!].*")
_MAX_BYTES = 2**20


def _lines(source: Source) -> list[bytes]:
    """The lines of the .info file, if there is one. That of a compressed A.gz may be called A.info."""
    for name in [source.path] if source.plain else [source.path, os.path.splitext(source.path)[0]]:
        if os.path.isfile(f"{name}.info"):
            with suppress(OSError), open(f"{name}.info", "rb") as info:
                # Dropping the zero bytes turns UTF-16 into ASCII.
                return info.read(_MAX_BYTES).replace(b"\0", b"").splitlines()
    return []


def scalar(source: Source, size: int) -> str | None:
    """The type of this size, if parcg has recorded that it wrote it."""
    name = {8: "float64", 16: "complex128"}.get(size)
    return name if any(_comment(name) in line for line in _lines(source)) else None


def _comment(scalar: str | None) -> bytes:
    return f"# parcg: the scalars are {scalar}".encode()


def block_size(source: Source, height: int) -> int:
    """The row block size, or 1.

    As in PETSc, the last one listed counts. If it does not divide `height`, it belongs to another matrix.
    """
    sizes = [int(size) for line in _lines(source) for size in _BLOCK_SIZE.findall(_COMMENT.sub(b"", line))]
    return sizes[-1] if sizes and sizes[-1] and height % sizes[-1] == 0 else 1


def record(path: str, blocks: tuple[int, int], scalar: str | None) -> None:
    """Update the block sizes and the scalar type in the .info file of `path`, and keep its other options."""
    info = Path(f"{path}.info")
    with file_errors(info):
        old = info.read_bytes().replace(b"\0", b"").splitlines() if info.is_file() else []
        kept = (_SCALAR.sub(b"", _BLOCK_SIZE.sub(b"", line)) for line in old)
        new = [line for line in kept if line.strip()]
        if scalar:
            new.append(_comment(scalar))
        if blocks != (1, 1):
            new.append(b"-matload_block_size " + b",".join(b"%d" % size for size in dict.fromkeys(blocks)))
        if new != old:
            info.write_bytes(b"".join(line + b"\n" for line in new))
