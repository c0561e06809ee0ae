"""Share the compiling within a node: a lock for each kernel, and helper processes on idle cores."""

import atexit
import errno
import fcntl
import hashlib
import os
import subprocess
import sys
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from parcg import subprocesses
from parcg.kernels.compiling import store

_LOCAL_RANKS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "PALS_LOCAL_SIZE", "PMI_LOCAL_SIZE")
_MAX_HELPERS = 3  # each takes seconds to start, and a few hundred MB

rank_and_size: Callable[[], tuple[int, int]] = lambda: (0, 1)  # noqa: E731
"""Returns the rank and size in COMM_WORLD. `parcg.parallel` replaces it, since this layer has no MPI."""
_helpers: list["subprocess.Popen[bytes]"] = []


def ranks_here() -> int:
    """The number of ranks on this node. If the launcher does not give it, the number in the whole job."""
    values = (os.environ.get(name, "") for name in _LOCAL_RANKS)
    return next((int(number) for number in values if number.isdecimal()), rank_and_size()[1])


@cache
def _lock_file() -> int | None:
    """The descriptor of the file whose bytes serve as locks, or None if locks do not work.

    It is in the temporary directory, which is usually local to the node, and so supports locks.
    """
    with suppress(OSError):
        folder = store.scratch() if store.writable_folder() else None
        if folder:
            file = os.open(folder / "turns", os.O_RDWR | os.O_CREAT, 0o600)
            # Try a random byte: a file system without locks may give the same error as a lock that is held.
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _lock_offset(uuid.uuid4().hex))
            return file
    return None


def _lock_offset(name: str) -> int:
    return int.from_bytes(
        hashlib.sha256(os.fsencode(f"{store.writable_folder()}/{name}")).digest()[:7], "big"
    )


def try_lock(name: str) -> bool:
    """Take the lock `name` until `unlock` or exit. Returns False only if another process holds it."""
    file = _lock_file()
    try:
        if file is not None:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _lock_offset(name))
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


def unlock(name: str) -> None:
    file = _lock_file()
    with suppress(OSError):
        if file is not None:
            fcntl.lockf(file, fcntl.LOCK_UN, 1, _lock_offset(name))


def can_lock() -> bool:
    return _lock_file() is not None


@cache
def _start_helpers() -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    count = min(cores - ranks_here(), _MAX_HELPERS)
    with suppress(KeyError, ValueError):
        count = int(os.environ["PARCG_COMPILE_HELPERS"])
    # In a program that embeds Python, sys.executable is that program, and cannot run a helper.
    if count <= 0 or not Path(sys.executable or "").name.startswith("python") or not try_lock("helpers"):
        return
    command = subprocesses.python_command("from parcg.kernels.compiling.cache import serve; serve()")
    environment = subprocesses.environment() | {"OMP_NUM_THREADS": "1"}
    quiet = subprocess.DEVNULL
    with suppress(OSError):
        for _ in range(count):
            helper = subprocess.Popen(
                command, 0, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=environment
            )
            _helpers.append(helper)
    atexit.register(_stop_helpers, os.getpid())


def ask_helpers(numbers: Iterable[int]) -> None:
    """Tell the helper processes which kernels to compile next, by their numbers in the forecast."""
    _start_helpers()
    line = f"{' '.join(map(str, numbers))}\n".encode()
    for helper in _helpers:
        with suppress(OSError):
            if helper.poll() is None and helper.stdin is not None:
                os.set_blocking(helper.stdin.fileno(), False)
                helper.stdin.write(line)


def _stop_helpers(parent: int) -> None:
    if os.getpid() != parent:  # a forked child does not own them
        return
    for helper in _helpers:
        helper.kill()
        helper.communicate()
