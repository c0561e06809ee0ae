"""Refuse a size that cannot fit, before any memory is taken."""

import os
import resource
from contextlib import suppress
from pathlib import Path

from parcg.errors import InputError
from parcg.parallel.communicator import Communicator


def memory_limit() -> int:
    """The most bytes that this process can have: the node's, its control group's, or its own limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(soft)
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().splitlines()[-1].partition("::/")[2])
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(int(("/sys/fs/cgroup" / folder / "memory.max").read_text()))
    return min(limits)


def require_local_memory(needed: float, what: str) -> None:
    """Refuse `what` if it needs more bytes on this rank than there can be."""
    if needed > 2**26 and needed > (limit := memory_limit()):
        raise InputError(
            f"{what} needs at least {needed / 2**30:,.1f} GiB on a rank, and the limit here is "
            f"{limit / 2**30:,.1f} GiB"
        )


def require_memory(mpi: Communicator, needed: float, what: str) -> None:
    """Refuse `what` if it needs more bytes, spread evenly over the ranks, than they can have."""
    with mpi.together():
        require_local_memory(needed / mpi.size, what)
