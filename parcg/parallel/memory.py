"""Raise InputError for a problem that cannot fit in memory, before anything is allocated."""

import os
import resource

from parcg.errors import InputError
from parcg.parallel import cgroups
from parcg.parallel.communicator import Communicator

_SMALL = 2**26  # bytes: too few to be worth reading the limits


def _shared_limits() -> dict[str, int]:
    """The limits on several processes together: the node's memory, and each cgroup's by its folder."""
    return {"node": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), **cgroups.memory_limits()}


def memory_limit() -> int:
    """The bytes available to this process if the other ranks take none. This is not collective.

    It is the least of the node's memory, the limits of the process's cgroups, and its rlimits.
    """
    limits = list(_shared_limits().values())
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        soft = resource.getrlimit(kind)[0]
        if soft != resource.RLIM_INFINITY:
            limits.append(soft)
    return min(limits)


def memory_per_rank(mpi: Communicator) -> int:
    """The bytes available to this rank if all ranks take as many. This is collective.

    The node's memory is divided among its ranks, and a cgroup's limit among the ranks in that cgroup.
    """
    limits = _shared_limits()
    with mpi.on_node() as node:
        names_by_rank = node.allgather(set(limits))
    shares = [limit // sum(name in names for names in names_by_rank) for name, limit in limits.items()]
    return min(memory_limit(), *shares)


def require_local_memory(needed: float, what: str) -> None:
    """Raise InputError, on this rank only, if `what` needs more bytes than its limit."""
    if needed > _SMALL:
        _require(needed, memory_limit(), what)


def require_memory(mpi: Communicator, needed: float, what: str) -> None:
    """Raise InputError on all ranks unless each has room for an even share of `needed` bytes."""
    (large,) = mpi.sums(float(needed > _SMALL))
    if large:
        limit = memory_per_rank(mpi)
        with mpi.together():
            _require(needed / mpi.size, limit, what)


def _require(needed: float, limit: int, what: str) -> None:
    if needed > limit:
        raise InputError(
            f"{what} needs at least {needed / 2**30:,.1f} GiB on a rank, and the limit here is "
            f"{limit / 2**30:,.1f} GiB"
        )
