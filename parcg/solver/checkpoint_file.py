"""The checkpoint format, which docs/files.md describes."""

import json
import os
import struct
import zlib
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.errors import FileError, InputError
from parcg.parallel.files import file_errors, write_in_order
from parcg.parallel.layout import Layout
from parcg.parallel.noise import splitmix64

VERSION = 1
_MAGIC = b"parcg checkpoint"
_PREAMBLE = struct.Struct("<16sIII")  # the magic, the version, the header's length and its CRC-32
_WORDS_AT_ONCE = 2**16


def save(
    path: str, layout: Layout, facts: dict[str, Any], tables: dict[str, Vector], vectors: dict[str, Vector]
) -> None:
    """Write the facts and the tables, which all ranks share, and each rank's part of the vectors."""
    mpi, dtype = layout.mpi, vectors["x"].dtype.newbyteorder("<")
    sections = [np.concatenate(list(tables.values())).astype("<f8") if mpi.rank == 0 else np.empty(0)]
    sections += [vector.astype(dtype, copy=False) for vector in vectors.values()]
    mine = [_checksum(section, layout.start * (k > 0)) for k, section in enumerate(sections)]
    contents = {
        "size": layout.size,
        "dtype": dtype.str,
        "tables": {name: len(table) for name, table in tables.items()},
        "vectors": list(vectors),
        "checksums": mpi.sum_array(np.array(mine, np.uint64)).tolist(),
    }
    header = json.dumps(facts | contents).encode()
    preamble = _PREAMBLE.pack(_MAGIC, VERSION, len(header), zlib.crc32(header))

    def read_back(draft: str) -> None:
        try:
            if (found := mpi.on_first(lambda: read_facts(draft))) is None:
                raise refusal(draft, "has vanished")
            read_arrays(draft, layout, found, keep=False)
        except InputError as error:
            raise FileError(f"{path}: cannot be written: the new file does not read back intact") from error

    write_in_order(path, mpi, preamble + header, sections, read_back)


def read_facts(path: str) -> dict[str, Any] | None:
    """The header, or None if there is no file. Local."""
    if not os.path.exists(path):
        return None
    with file_errors(path, "read"), open(path, "rb") as file:
        preamble = file.read(_PREAMBLE.size)
        if not preamble.startswith(_MAGIC) or len(preamble) < _PREAMBLE.size:
            raise refusal(path, "is not a parcg checkpoint, or is damaged")
        _, version, length, crc = _PREAMBLE.unpack(preamble)
        if version != VERSION:
            raise refusal(path, f"has format version {version}: it is damaged, or needs a newer parcg")
        header = file.read(min(length, 2**20))
        if zlib.crc32(header) != crc:
            raise refusal(path, "is damaged: its header fails its checksum")
        facts = json.loads(header) | {"body": file.tell()}
        vector_bytes = len(facts["vectors"]) * facts["size"] * np.dtype(facts["dtype"]).itemsize
        if (size := file.seek(0, os.SEEK_END)) != (
            expected := facts["body"] + 8 * sum(facts["tables"].values()) + vector_bytes
        ):
            raise refusal(path, f"is damaged: it has {size} bytes, where {expected} were written")
    return facts


def read_arrays(
    path: str, layout: Layout, facts: dict[str, Any], keep: bool = True
) -> tuple[dict[str, Vector], ...]:
    """The tables, and this rank's entries of each vector. Without `keep`, those are only checked."""
    mpi, dtype, vectors = layout.mpi, np.dtype(facts["dtype"]), {}
    with mpi.together(), file_errors(path, "read"), open(path, "rb") as file:
        file.seek(facts["body"])
        tables = {name: np.fromfile(file, "<f8", count) for name, count in facts["tables"].items()}
        first = file.tell()
        mine = [_checksum(np.concatenate(list(tables.values())), 0) * (mpi.rank == 0)]
        for k, name in enumerate(facts["vectors"]):
            file.seek(first + (k * layout.size + layout.start) * dtype.itemsize)
            vector = np.fromfile(file, dtype, layout.count)
            mine.append(_checksum(vector, layout.start))
            if keep:
                vectors[name] = vector
    if mpi.sum_array(np.array(mine, np.uint64)).tolist() != facts["checksums"]:
        raise refusal(path, "is damaged: its numbers fail their checksum")
    return tables, vectors


def refusal(path: str, why: str) -> InputError:
    return InputError(f"the checkpoint {path} {why}. To start afresh, remove it or name another file")


def _checksum(entries: Vector, first: int) -> int:
    """A sum over words, each mixed with its place, so that it adds up over any split among ranks."""
    words, first, total = entries.view("<u8"), first * entries.itemsize // 8, 0
    for start in range(0, len(words), _WORDS_AT_ONCE):
        piece = words[start : start + _WORDS_AT_ONCE]
        total += int(splitmix64(0, first + start + np.arange(len(piece)), piece).sum())
    return total % 2**64
