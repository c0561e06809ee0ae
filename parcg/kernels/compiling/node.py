"""The other processes of this node: turns at a kernel, and helpers on the cores that are idle."""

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

from parcg.kernels.compiling import store

_LOCAL_RANKS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "PALS_LOCAL_SIZE", "PMI_LOCAL_SIZE")
_MOST_HELPERS = 3  # each takes seconds to start, and some hundred MB

rank_and_size: Callable[[], tuple[int, int]] = lambda: (0, 1)  # noqa: E731
"""Of the whole job. The layer that loads MPI replaces it."""
_helpers: list["subprocess.Popen[bytes]"] = []


def ranks_here() -> int:
    """All the job's, if the launcher does not say."""
    said = (os.environ.get(name, "") for name in _LOCAL_RANKS)
    return next((int(number) for number in said if number.isdecimal()), rank_and_size()[1])


@cache
def _lock_file() -> int | None:
    """Among the temporary files, which are mostly the node's own, and so can be locked."""
    with suppress(OSError):
        if store.writable_folder() and (folder := store.scratch(create=True)):
            file = os.open(folder / "turns", os.O_RDWR | os.O_CREAT, 0o600)
            # A byte that nobody else wants, since a refusal of all locks can look like one that is held.
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _byte(uuid.uuid4().hex))
            return file
    return None


def _byte(name: str) -> int:
    return int.from_bytes(
        hashlib.sha256(os.fsencode(f"{store.writable_folder()}/{name}")).digest()[:7], "big"
    )


def take_turn(name: str) -> bool:
    """False if another process has it. Where locks do not work, all have it. It ends with the process."""
    try:
        if (file := _lock_file()) is not None:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _byte(name))
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


def end_turn(name: str) -> None:
    with suppress(OSError):
        if (file := _lock_file()) is not None:
            fcntl.lockf(file, fcntl.LOCK_UN, 1, _byte(name))


def can_share() -> bool:
    return _lock_file() is not None


@cache
def _start_helpers() -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    count = min(cores - ranks_here(), _MOST_HELPERS)
    with suppress(KeyError, ValueError):
        count = int(os.environ["PARCG_COMPILE_HELPERS"])
    # In a program that embeds Python, the executable is that program.
    if count <= 0 or not Path(sys.executable or "").name.startswith("python") or not take_turn("helpers"):
        return
    command = [sys.executable, "-c", "from parcg.kernels.compiling.cache import serve; serve()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    quiet = subprocess.DEVNULL
    with suppress(OSError):
        for _ in range(count):
            helper = subprocess.Popen(
                command, 0, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=environment
            )
            _helpers.append(helper)
    atexit.register(_stop_helpers, os.getpid())


def ask_helpers(numbers: Iterable[int]) -> None:
    """Give each the kernels of the forecast that are now likeliest to be wanted."""
    _start_helpers()
    line = f"{' '.join(map(str, numbers))}\n".encode()
    for helper in _helpers:
        with suppress(OSError):
            if helper.poll() is None and helper.stdin is not None:
                os.set_blocking(helper.stdin.fileno(), False)
                helper.stdin.write(line)


def _stop_helpers(parent: int) -> None:
    for helper in _helpers if os.getpid() == parent else ():
        helper.kill()
        helper.communicate()
