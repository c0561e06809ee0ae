"""Get a file's content: decompress it, extract it from a tar archive, and decode its text."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
from pathlib import PurePosixPath
from typing import IO, Any

from parcg.errors import InputError
from parcg.parallel.memory import require_local_memory

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
# Any file may unpack to 64 MiB. Beyond that, so high a ratio suggests a decompression bomb.
_ALWAYS_ALLOWED_BYTES = 2**26
_LARGEST_RATIO = 200
_MATRIX_SUFFIXES = (".mtx", ".rb", ".rsa", ".rua")


def require_plausible(unpacked: int, packed: int) -> None:
    """Reject content whose compression ratio is suspiciously high, or that does not fit in memory."""
    if unpacked > _ALWAYS_ALLOWED_BYTES + _LARGEST_RATIO * packed:
        raise InputError(
            f"this unpacks to over {_LARGEST_RATIO} times its size; if it is valid, store it uncompressed"
        )
    require_local_memory(2 * unpacked, "unpacking this")


def decode(content: bytes) -> str:
    r"""The text of UTF-8, UTF-16 or UTF-32, with LF line ends. An invalid byte becomes an escape, as \xe9."""
    text = content.decode(json.detect_encoding(content), "backslashreplace")
    # A conversion to UTF-16 may double the byte-order mark, and Python's csv on Windows may double the CR.
    text = text.lstrip("\N{BYTE ORDER MARK}").replace("\r\r\n", "\n")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def unpack(file: IO[bytes], head: bytes) -> bytes | None:
    """The content of a compressed file or an archive, which starts with `head`. None if it is neither."""
    decompressor = next((opener for magic, opener in _DECOMPRESSORS.items() if head.startswith(magic)), None)
    if not decompressor and not _is_tar(head):
        return None
    file.seek(0)
    stream = decompressor(file) if decompressor else file
    unpacked = io.BytesIO()
    while unpacked.write(stream.read(2**22)):
        require_plausible(unpacked.tell(), file.tell())
    content = unpacked.getvalue()
    return _matrix_member(content) if _is_tar(content) else content


def _is_tar(head: bytes) -> bool:
    # A tar header has its mark at byte 257, after fields that are padded with zeros.
    return head[257:262] == b"ustar" and b"\0" in head[:257]


def _matrix_member(archive: bytes) -> bytes:
    """The matrix file in a tar archive. SuiteSparse has it in name/name.mtx, beside name_b.mtx and others."""
    with tarfile.open(fileobj=io.BytesIO(archive), mode="r:") as tar:
        members = {PurePosixPath(m.name): m for m in tar if m.isfile() and not m.issparse()}
        matrices = [p for p in members if p.suffix in _MATRIX_SUFFIXES and not p.name.startswith(".")]
        chosen = [path for path in matrices if path.stem == path.parent.name] or matrices
        if len(chosen) != 1:
            found = ", ".join(map(str, chosen[:5])) or "none"
            raise InputError(f"an archive must hold one matrix file (found: {found}); unpack it and name one")
        member = members[chosen[0]]
    return archive[member.offset_data : member.offset_data + member.size]
