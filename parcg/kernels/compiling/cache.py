"""Where compiled kernels are kept, and the lock that lets many ranks share the place.

Numba's own cache has no lock: two processes that save different signatures at once can leave an
index that points at the wrong machine code. It also misses changes to a helper in another file.
"""

import fcntl
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

compiled_here: list[str] = []
"""The kernels that this process could not find in the cache."""


@cache
def cache_folder() -> Path | None:
    """The first folder that can be written and locked, or None if kernels cannot be kept."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    version = hashlib.sha256(sources + f"{numba.__version__} {sys.version}".encode()).hexdigest()[:16]
    for root in _roots():
        with suppress(OSError):
            folder = root / version
            folder.mkdir(parents=True, exist_ok=True)
            with _locked(folder, fcntl.LOCK_SH), tempfile.TemporaryFile(dir=folder):
                return folder
    return None


def is_empty() -> bool:
    folder = cache_folder()
    return folder is None or not any(folder.glob("*/*.nbi"))


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen).absolute() / "parcg"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home.is_absolute():
        yield home / "parcg"
    with suppress(OSError):
        scratch = Path(tempfile.gettempdir()) / f"parcg-{os.getuid()}"
        scratch.mkdir(mode=0o700, exist_ok=True)
        status = scratch.lstat()
        # The cache holds code that is run, so nobody else may be able to write it.
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            yield scratch


@contextmanager
def _locked(folder: Path, mode: int) -> Iterator[None]:
    with open(folder / "lock", "a+b") as file:
        fcntl.flock(file, mode)
        yield


class _LockedCache(FunctionCache):
    """A cache with one writer at a time. If it fails, the kernel is simply compiled again."""

    def __init__(self, function: Any, folder: Path) -> None:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            super().__init__(function)
        finally:
            numba.config.CACHE_DIR = previous
        self._folder = folder

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception), _locked(self._folder, fcntl.LOCK_SH):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        compiled_here.append(self._name)
        with suppress(OSError), _locked(self._folder, fcntl.LOCK_EX):
            try:
                super().save_overload(signature, compiled)
            except Exception:
                self.flush()  # a damaged index, or one that now names code that was not saved


def attach_cache(dispatcher: Any) -> None:
    """Keep what `dispatcher` compiles, if there is a place for it."""
    folder = cache_folder()
    if folder is not None and hasattr(dispatcher, "py_func"):
        with suppress(RuntimeError):
            dispatcher._cache = _LockedCache(dispatcher.py_func, folder)
