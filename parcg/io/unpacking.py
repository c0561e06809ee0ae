"""Get at a file's content: decompress it, extract it from a tar archive, and normalise its text encoding."""

import bz2
import gzip
import io
import lzma
import tarfile
import zlib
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
            f"this unpacks to over {_LARGEST_RATIO} times its size; if it is sound, store it uncompressed"
        )
    require_local_memory(2 * unpacked, "unpacking this")


def is_wrapped(head: bytes) -> bool:
    """Whether a file that starts with `head` needs `unwrap`."""
    return bool(_decompressor(head) or _is_tar(head) or _wide_encoding(head) or _has_cr_line_ends(head))


def unwrap(file: IO[bytes]) -> bytes:
    """The unpacked content. UTF-16 and UTF-32 become UTF-8, and CR line ends become LF."""
    file.seek(0)
    decompressor = _decompressor(file.read(8))
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    try:
        if decompressor:
            content = _decompress(decompressor(file), file)
        else:
            require_plausible(size, size)
            content = file.read()
        if _is_tar(content):
            content = _matrix_member(content)
        encoding = _wide_encoding(content)
        if encoding:
            content = content.decode(encoding).encode()
    except (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, UnicodeError) as error:
        raise InputError(f"this is damaged or cut short: {error}") from error
    return content.replace(b"\r", b"\n") if _has_cr_line_ends(content[:4096]) else content


def _decompressor(head: bytes) -> Any:
    return next((opener for magic, opener in _DECOMPRESSORS.items() if head.startswith(magic)), None)


def _decompress(stream: IO[bytes], packed: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while content.write(stream.read(2**22)):
        require_plausible(content.tell(), packed.tell())
    return content.getvalue()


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


def _wide_encoding(head: bytes) -> str | None:
    """The name of the text's UTF-16 or UTF-32 encoding, or None if it has neither."""
    if head.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return "utf-32"
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "utf-16"
    for encoding, letters, gaps in (("le", head[0:16:2], head[1:16:2]), ("be", head[1:16:2], head[0:16:2])):
        if gaps and letters and not any(gaps) and all(letters):
            return f"utf-16-{encoding}"
    return None


def _has_cr_line_ends(head: bytes) -> bool:
    is_binary = b"\0" in head or head.startswith(b"PK\x03\x04")
    return b"\r" in head[:-1] and b"\n" not in head and not is_binary
