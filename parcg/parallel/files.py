"""Write one file from all ranks, atomically: they write a temporary draft, which is then renamed.

MPI-IO is not used. On NFS without locks, MPICH's aborts the job, and Open MPI's raises no error for a write
that is cut short.
"""

import fcntl
import os
import secrets
import stat
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError, file_errors
from parcg.parallel.communicator import Communicator

_PAGE_BYTES = 2**16  # a multiple of the page size on every common processor
_Range = tuple[int, Vector]
"""An offset in a file, and the bytes that belong there."""


def checked_path(path: Any, mpi: Communicator) -> str:
    """`path` as a string. Raises InputError unless it is a path, and the same on all ranks."""
    with mpi.together():
        if isinstance(path, bytes | os.PathLike):
            path = os.fsdecode(path)
        if not isinstance(path, str) or "\0" in path:
            raise InputError(f"{path!r} is not the path of a file")
    mpi.require_same(path=path)
    return path


def _create_beside(path: str) -> Path:
    """Create an empty draft in the directory of `path`, so that it can later be renamed to `path`."""
    target = Path(os.path.realpath(path))
    with file_errors(path):
        if path.endswith(os.sep) or (target.exists() and not target.is_file()):
            raise OSError("it is not an ordinary file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        draft = target.with_name(f"{_draft_prefix(target)}{secrets.token_hex(4)}.part")
        draft.touch(exist_ok=False)
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode) | stat.S_IWUSR)
    return draft


def _draft_prefix(target: Path) -> str:
    return f".{target.name[:200]}."


def remove_drafts(path: str) -> None:
    """Remove the drafts left by jobs that were killed while writing `path`."""
    target = Path(os.path.realpath(path))
    with suppress(OSError):
        for file in target.parent.iterdir():
            if file.name[: -len("01234567.part")] == _draft_prefix(target) and file.suffix == ".part":
                file.unlink()


def require_writable(path: str, mpi: Communicator) -> None:
    """Raise FileError now if `path` could not be written later."""
    mpi.on_first(lambda: _create_beside(path).unlink())


def write_in_order(
    path: str,
    mpi: Communicator,
    header: bytes,
    sections: Sequence[Any],
    check: Callable[[str], None] | None = None,
) -> None:
    """Write the header, and then for each section every rank's buffer in turn.

    All ranks call `check` with the name of the finished draft. If it raises, `path` stays as it was.
    """
    ranges = [(0, np.frombuffer(header if mpi.rank == 0 else b"", np.uint8))]
    end = len(header)
    for section in sections:
        buffer = np.frombuffer(section, np.uint8)
        ranges.append((end + mpi.before(len(buffer)), buffer))
        end += mpi.total(len(buffer))
    draft = mpi.on_first(lambda: _create_beside(path))
    try:
        # An NFS client may write back whole pages, including stale bytes, unless the range is locked.
        with mpi.together(), file_errors(path):
            written = _write(draft, ranges, locking=True)
        if mpi.any(not written):
            _write_without_locks(draft, ranges, mpi, path)
        if check is not None:
            with mpi.together(), file_errors(path), open(draft, "rb") as file:
                _drop_cache(file)
            check(str(draft))
        with mpi.together(), file_errors(path):
            if mpi.rank == 0:
                draft.replace(os.path.realpath(path))
    finally:
        if mpi.rank == 0:
            draft.unlink(missing_ok=True)


def _write(draft: Path, ranges: list[_Range], locking: bool = False) -> bool:
    """Write the ranges, and sync them to the disk. Returns False if the file system refuses a lock."""
    with open(draft, "r+b") as file:
        _drop_cache(file)
        for offset, buffer in ranges:
            if not len(buffer):  # a lock of length zero would extend to the end of the file
                continue
            if locking:
                try:  # no two ranges overlap, so there is nothing to wait for; closing unlocks
                    fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, len(buffer), offset)
                except OSError:
                    return False
            file.seek(offset)
            file.write(buffer.data)
            file.flush()
        os.fsync(file.fileno())
    return True


def _write_without_locks(draft: Path, ranges: list[_Range], mpi: Communicator, path: str) -> None:
    """All ranks write their whole pages at once, and take turns at the pages that they share."""
    pages, edges = [], []
    for offset, buffer in ranges:
        start = min(-offset % _PAGE_BYTES, len(buffer))
        stop = len(buffer) - (len(buffer) - start) % _PAGE_BYTES
        pages.append((offset + start, buffer[start:stop]))
        edges += [(offset, buffer[:start]), (offset + stop, buffer[stop:])]
    with mpi.together(), file_errors(path):
        _write(draft, pages)
    for turn in range(mpi.size):
        with mpi.together(), file_errors(path):
            if mpi.rank == turn:
                _write(draft, edges)


def _drop_cache(file: BinaryIO) -> None:
    """Drop the file from the page cache, so that the next read comes from the file server."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
