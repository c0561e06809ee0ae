"""The files of the kernel cache: one for each kernel, signature and processor.

A file is written under another name and then renamed, and there is no index. So reading takes no lock and
writes nothing, and writers on any number of nodes cannot corrupt each other's files.
"""

import hashlib
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

_DIGEST_BYTES = 32


@cache
def _version() -> str:
    """A hash of the versions of Numba and Python, and of all kernel sources: helpers cross files."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(sources + f"{numba.__version__} {sys.version}".encode()).hexdigest()[:16]


def scratch(create: bool) -> Path | None:
    """This user's private folder in the temporary directory, or None if there is no safe one."""
    given = (os.environ.get(name) for name in ("TMPDIR", "TEMP", "TMP"))
    base = next((each for each in given if each and os.access(each, os.W_OK)), "/tmp")
    folder = Path(base).absolute() / f"parcg-{os.getuid()}"
    with suppress(OSError):
        if create:
            folder.mkdir(mode=0o700, exist_ok=True)
        # The cache holds code that is run, so nobody else may be able to write it.
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return folder
    return None


def _folders(create: bool) -> Iterator[Path]:
    """The possible cache folders, in order of preference."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        yield Path(chosen).absolute() / "parcg" / _version()
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home.is_absolute():
        yield home / "parcg" / _version()
    temporary = scratch(create)
    if temporary:
        yield temporary / _version()


@cache
def _can_write(folder: Path) -> bool:
    """Test by writing a file, since a quota or a file server may refuse what the permissions allow."""
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f"{uuid.uuid4().hex}.probe"
        _write_atomically(probe, b"")
        probe.unlink()
        return True
    return False


def writable_folder() -> Path | None:
    return next(filter(_can_write, _folders(create=True)), None)


def find(name: str) -> tuple[Path, bytes] | None:
    """The folder and content of an intact file of this name. The search ends at the first writable folder."""
    for folder in _folders(create=False):
        with suppress(OSError):
            content = (folder / name).read_bytes()
            if hashlib.sha256(content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
                return folder, content[_DIGEST_BYTES:]
        if _can_write(folder):
            break
    return None


def save(name: str, content: bytes) -> None:
    with suppress(OSError):
        folder = writable_folder()
        if folder:
            _write_atomically(folder / name, content)


def _write_atomically(path: Path, content: bytes) -> None:
    draft = path.with_suffix(f".{uuid.uuid4().hex}.draft")
    try:
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
