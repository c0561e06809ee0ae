"""Raise InputError for a problem that cannot fit in memory, before anything is allocated."""

import os
import resource
from contextlib import suppress
from pathlib import Path

from parcg.errors import InputError
from parcg.parallel.communicator import Communicator


def memory_limit() -> int:
    """The bytes available to this process: the least of the node's memory, its rlimits and its cgroup's."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        soft = resource.getrlimit(kind)[0]
        if soft != resource.RLIM_INFINITY:
            limits.append(soft)
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().splitlines()[-1].partition("::/")[2])
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(int(("/sys/fs/cgroup" / folder / "memory.max").read_text()))
    return min(limits)


def require_local_memory(needed: float, what: str) -> None:
    """Raise InputError, on this rank only, if `what` needs more bytes than its limit."""
    if needed <= 2**26:  # too small to be worth reading the limits
        return
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} needs at least {needed / 2**30:,.1f} GiB on a rank, and the limit here is "
            f"{limit / 2**30:,.1f} GiB"
        )


def require_memory(mpi: Communicator, needed: float, what: str) -> None:
    """Raise InputError on all ranks if an even share of `needed` bytes exceeds any rank's limit."""
    with mpi.together():
        require_local_memory(needed / mpi.size, what)
