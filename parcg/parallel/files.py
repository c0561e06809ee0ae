"""Files that the ranks share. One that they write appears whole or not at all."""

import os
import secrets
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from parcg.errors import FileError, InputError
from parcg.parallel.team import Team


@contextmanager
def file_errors(path: str, verb: str = "written") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(f"{path}: cannot be {verb}: {error.strerror or error}") from error


def checked_path(path: Any, team: Team) -> str:
    with team.together():
        if not isinstance(path, str | bytes | os.PathLike) or "\0" in (path := os.fsdecode(path)):
            raise InputError(f"{path!r} is not the path of a file")
    team.require_same(path=path)
    return path


def _create_beside(path: str) -> Path:
    """A new, empty file that can later be renamed to `path`."""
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
    """Remove what a job left behind when it was killed while it wrote `path`."""
    target = Path(os.path.realpath(path))
    with suppress(OSError):
        for file in target.parent.iterdir():
            if file.name[: -len("01234567.part")] == _draft_prefix(target) and file.suffix == ".part":
                file.unlink()


def require_writable(path: str, team: Team) -> None:
    """Find out now that a later write would be refused."""
    team.on_first(lambda: _create_beside(path).unlink())


def write_in_order(path: str, team: Team, header: bytes, sections: Sequence[Any]) -> None:
    """Write the header, and then for each section every rank's buffer in turn."""
    buffers = [np.frombuffer(section, np.uint8) for section in sections]
    offsets, end = [], len(header)
    for buffer in buffers:
        offsets.append(end + team.before(len(buffer)))
        end += team.total(len(buffer))
    draft = team.on_first(lambda: _create_beside(path))
    try:
        with team.together(), file_errors(path), open(draft, "r+b") as file:
            file.write(header if team.rank == 0 else b"")
            for offset, buffer in zip(offsets, buffers, strict=True):
                file.seek(offset)
                file.write(buffer.data)
            file.flush()
            os.fsync(file.fileno())
        with team.together(), file_errors(path):
            if team.rank == 0:
                draft.replace(os.path.realpath(path))
    finally:
        if team.rank == 0:
            draft.unlink(missing_ok=True)
