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

from parcg.kernels.compiling import permissions

_DIGEST_BYTES = 32
# Whatever the umask, only the owner may write. Others may read, so that a site can share its cache.
_FOLDER_MODE = 0o755
_FILE_MODE = 0o644

refused: dict[Path, str] = {}
"""The folders that were passed over because another user could write them, each with the cause."""
_checked: set[Path] = set()


@cache
def _version() -> str:
    """A hash of the versions of Numba and Python, and of all kernel sources: helpers cross files."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(sources + f"{numba.__version__} {sys.version}".encode()).hexdigest()[:16]


def _scratch_path() -> Path:
    """This user's folder in the temporary directory, which is created if it can be."""
    given = (os.environ.get(name) for name in ("TMPDIR", "TEMP", "TMP"))
    base = next((each for each in given if each and os.access(each, os.W_OK)), "/tmp")
    folder = Path(base).absolute() / f"parcg-{os.getuid()}"
    with suppress(OSError):
        if not folder.exists():
            folder.mkdir(mode=0o700)
    return folder


def scratch() -> Path | None:
    """This user's private folder in the temporary directory, or None if there is no safe one."""
    folder = _scratch_path()
    with suppress(OSError):
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return folder
    return None


def _candidates() -> Iterator[Path]:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        yield Path(chosen).absolute() / "parcg" / _version()
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home.is_absolute():
        yield home / "parcg" / _version()
    yield _scratch_path() / _version()


def _folders() -> Iterator[Path]:
    """The possible cache folders that no other user can write, in order of preference."""
    for folder in _candidates():
        if folder not in _checked:
            _accept(folder, permissions.check_folder(folder))
            _checked.add(folder)
        if folder not in refused:
            yield folder


def _accept(folder: Path, objection: str | None) -> bool:
    """Record the result of a check of permissions. Returns whether the folder may be used."""
    if objection:
        refused[folder] = objection
    return folder not in refused


@cache
def _can_write(folder: Path) -> bool:
    """Test by writing a file, since a quota or a file server may refuse what the permissions allow."""
    with suppress(OSError):
        for level in (*reversed(folder.parents), folder):  # `parents=True` would ignore the mode
            if not level.is_dir():
                level.mkdir(mode=_FOLDER_MODE, exist_ok=True)
        # Another user may have made it since the first check, and some file systems ignore modes.
        if not _accept(folder, permissions.check_path(folder)):
            return False
        probe = folder / f"{uuid.uuid4().hex}.probe"
        _write_atomically(probe, b"")
        probe.unlink()
        return True
    return False


def writable_folder() -> Path | None:
    return next(filter(_can_write, _folders()), None)


def find(name: str) -> tuple[Path, bytes] | None:
    """The folder and content of an intact file of this name. The search ends at the first writable folder."""
    for folder in _folders():
        path = folder / name
        with suppress(OSError), path.open("rb") as file:
            # Check the open file, since it may be newer than the check of its folder.
            if not _accept(folder, permissions.check_status(path, os.fstat(file.fileno()))):
                continue
            content = file.read()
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
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, _FILE_MODE)) as file:
            file.write(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
